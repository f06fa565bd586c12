"""Settings' names, however they are spelt."""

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
    """In lower case, without separators."""
    return re.sub(r"[\s\0_.-]", "", name.lower())


NAMES = {plain(name): name for name in ("preset", *SETTINGS)}


def named_in(text: str) -> list[str]:
    """The settings that are words of `text`."""
    return [NAMES[plain(word)] for word in _WORD.findall(text) if plain(word) in NAMES]


def assigned_in(text: str) -> str:
    """The first setting to which `text` gives a value that it could take, as in bins=5; or else empty."""
    for flag, word, value in _FLAG_OR_ASSIGNMENT.findall(text):
        name, value = NAMES.get(plain(flag or word), ""), value.rstrip(",")
        if name == "preset" and value.lower() in PRESETS:
            return name
        with suppress(KeyError, ValueError):
            SETTINGS[name].parse(value)
            return name
    return ""
