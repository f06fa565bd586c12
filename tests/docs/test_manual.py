"""The manual against the product."""

import re
import runpy
from pathlib import Path

import pytest

from nrmc_core.quality.warnings import Code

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


def test_every_warning_that_is_raised_is_a_row_of_the_table_and_every_row_is_raised():
    source = "".join(path.read_text("utf-8") for top in ("gadgets", "nrmc_core") for path in (ROOT / top).rglob("*.py"))
    assert re.findall(r'\.warn\(\s*"\w+"', source) == []
    assert set(re.findall(r"\bCode\.([A-Z_0-9]+)", source)) == {row.name for row in Code}
    assert all(row.value == row.name.lower() for row in Code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []
