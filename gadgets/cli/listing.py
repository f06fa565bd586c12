"""Labelled rows under headings, for a terminal."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping

_LABEL_WIDTH = 28
_TEXT_WIDTH = 88


def listing(sections: Mapping[str, Iterable[tuple[str, str]]]) -> Iterator[str]:
    """Its lines. A section without rows is left out."""
    for title, rows in {title: list(rows) for title, rows in sections.items()}.items():
        if rows:
            yield title
            for label, text in rows:
                for number, line in enumerate(textwrap.wrap(text, _TEXT_WIDTH, break_on_hyphens=False)):
                    yield f"  {'' if number else label:<{_LABEL_WIDTH}} {line}"
            yield ""
