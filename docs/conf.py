"""Sphinx's settings for `make docs`. The README is the front page, and its table of pages gives the menu."""

import re
from typing import Any

project = html_title = "nrmc"
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False


def add_menu(_: object, name: str, source: list[str]) -> None:
    if name == root_doc:
        for caption, links in re.findall(r"^\| ([\w ]+) \| (\[.*) \|$", source[0], flags=re.MULTILINE):
            entries = "".join(f"{title} <{page}>\n" for title, page in re.findall(r"\[(.*?)\]\((.*?)\)", links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def setup(app: Any) -> None:
    app.connect("source-read", add_menu)
