"""Recognise the names of settings in any case, with or without separators between their words."""

import re
from contextlib import suppress
from typing import TypeAlias

from nrmc_core.settings import PRESETS, SETTINGS

Given: TypeAlias = list[tuple[str, object]]
"""Names and values, in the order written. A name may come twice."""

_WORD = re.compile(r"[\w-]+")
_FLAG_OR_ASSIGNMENT = re.compile(
    r"""(?<![\w-])(?:--([\w-]{1,40}+)[ =]|([\w-]{1,40}+)[\\"' \t]{0,9}+[=:>])(?=[\\"' \t]{0,9}+([^\s\\"'<;}]{1,99}))"""
)


def plain(name: str) -> str:
    """Return the name in lower case and without separators, so that tick_ms and TickMs are the same."""
    return re.sub(r"[\s\0_.-]", "", name.lower())


NAMES = {plain(name): name for name in ("preset", *SETTINGS)}


def named_in(text: str) -> list[str]:
    """Return the settings whose names occur as words in `text`."""
    return [NAMES[plain(word)] for word in _WORD.findall(text) if plain(word) in NAMES]


def assigned_in(text: str) -> str:
    """Return the first setting to which `text` gives a valid value, as in bins=5, or else an empty string."""
    for flag, word, value in _FLAG_OR_ASSIGNMENT.findall(text):
        name, value = NAMES.get(plain(flag or word), ""), value.rstrip(",")
        if name == "preset" and value.lower() in PRESETS:
            return name
        with suppress(KeyError, ValueError):
            SETTINGS[name].parse(value)
            return name
    return ""
