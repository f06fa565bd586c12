"""Keep paths out of the messages that results hold, since one may name a patient. The log has them in full."""

import re
from collections.abc import Iterable, Mapping

from nrmc_core.runtime.checksums import FILE_SETTINGS
from nrmc_core.settings import Settings

# A path may have spaces in it, so it is taken to run to its closing quote, or else to the end of its clause.
_PATH = re.compile(
    r"""(['"])[^'"\s]*(?:(?<!<)/|\\)[^'"]*\1|(?<![^\s(])(?:~|\.{1,2}|[A-Z]:)?[/\\]\w.*?(?=[:.)] |[.)]*$)"""
)


def without_paths(message: str, settings: Settings) -> str:
    """Remove the files that the settings name, and all else that looks like a path, as a library's error may hold."""
    for value in filter(None, (getattr(settings, name) for name in FILE_SETTINGS)):
        message = message.replace(repr(value), "(a path)")
    return _PATH.sub("(a path)", message)


def warnings_without_paths(warnings: Iterable[Mapping[str, str]], settings: Settings) -> list[dict[str, str]]:
    return [{"code": each["code"], "message": without_paths(each["message"], settings)} for each in warnings]
