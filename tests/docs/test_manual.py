"""The manual against the product."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GENERATOR = runpy.run_path(str(ROOT / "docs/generate.py"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_generated_tables_are_current(page):
    text = page.read_text("utf-8")
    assert text == GENERATOR["regenerated"](text), "Run python docs/generate.py"


def test_every_generated_table_is_on_a_page():
    marked = [name for page in PAGES for name in re.findall("<!-- generated: (.*) -->", page.read_text("utf-8"))]
    assert sorted(marked) == sorted(GENERATOR["TABLES"])


def test_every_warning_code_is_listed():
    sources = (path.read_text("utf-8") for folder in ("gadgets", "nrmc_core") for path in (ROOT / folder).rglob("*.py"))
    codes = {
        code
        for source in sources
        for code in re.findall(r'(?:\.warn\(|doubt\(\s*journal,|NoTrace\()\s*"(\w+)"', source)
    }
    assert len(codes) > 50
    assert {code for code in codes if f"`{code}`" not in prose(ROOT / "docs/report.md")} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []
