"""Settings from what peers and chain files say: a config name, Gadgetron's XML, or a scanner's JSON.

Each source changes the settings it is given and leaves the rest, so a server's own flags hold unless overridden.
"""

import re
from collections.abc import Mapping
from pathlib import Path

from gadgets.files.settings.chain_xml import read_chain
from gadgets.files.settings.names import NAMES, Given, assigned_in, plain
from gadgets.files.settings.parameters_json import CONFIG, JSON_FORM, read_parameters
from gadgets.mrd.limits import LIMITS, LimitError
from gadgets.mrd.text import decode
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import PRESETS, SETTINGS, Settings

_OPENING_CHARACTERS = 2**16
"""Whether a text is XML, JSON or a line of a log is decided from this many characters."""
_JSON_OPENING = re.compile(r"(?s)(?:\s|(?://|[#;%])[^\r\n]*|/\*.*?\*/|<!--.*?-->)*+(\[\s*)?\{")
"""A brace after comments of any style. The JSON reader then refuses the styles that it does not know."""
_MEANT_AS_SETTINGS = re.compile(r"""(?i)<property\b|["']parameters\\?["']\s*:""")
_LOG_LINE = re.compile(r"(DEBUG|INFO|WARNING|ERROR|CRITICAL)\b")


def settings_from_name(name: str, base: Settings, journal: Journal) -> Settings:
    """Apply the preset, the motion correction or the shipped chain, such as `nrmc_translation.xml`, of this name.

    No file is ever opened. Any other name changes nothing: clients have default names of their own, and those must not
    cost a scan.
    """
    word = plain(name).removesuffix("xml").removeprefix("nrmc").removesuffix("connect") or "default"
    if word in PRESETS:
        return _applied(base, {"preset": word}, remote=True)
    if word in SETTINGS["motion"].choices:
        return base.updated({"motion": word})
    known = ", ".join([*PRESETS, *SETTINGS["motion"].choices])
    journal.warn(Code.SETTINGS_IGNORED, f"The config name {name!r:.60} is none of {known}, so it changes no setting.")
    return base


def settings_from_file(path: Path, base: Settings, journal: Journal | None = None) -> Settings:
    """Apply a chain or a JSON file on this machine to `base`. Unlike a peer, it may set the local settings too."""
    try:
        with path.open("rb") as file:
            text = file.read(LIMITS.settings_file_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read the chain file {str(path)!r}: {error.strerror}.") from None
    if len(text) > LIMITS.settings_file_bytes:
        raise LimitError(
            f"The settings file {str(path)!r} is over the limit of {LIMITS.settings_file_bytes} bytes (1 MiB)."
        )
    if not decode(text).strip():
        raise InputError(f"The settings file {str(path)!r} is empty. Give a chain's XML, or {JSON_FORM}.")
    return settings_from_text(text, base, remote=False, journal=journal)


def holds_settings(text: bytes) -> bool:
    """Whether a text message is meant to set something, in whatever form, rather than to be logged."""
    opening = decode(text)[:_OPENING_CHARACTERS]
    if _LOG_LINE.match(opening):
        return False
    return bool(_is_json(opening) or _MEANT_AS_SETTINGS.search(opening) or assigned_in(opening))


def settings_from_text(text: bytes, base: Settings, remote: bool = True, journal: Journal | None = None) -> Settings:
    """Apply XML or JSON to `base`. Raises InputError for any other form, and for a setting that cannot be taken."""
    opening, journal = decode(text)[:_OPENING_CHARACTERS], journal or Journal()
    is_json = _is_json(opening)
    is_xml = opening.startswith("<") and not is_json
    if not (is_xml or is_json) and (name := assigned_in(opening)):
        raise InputError(f"Setting {name} is given in a form that is not read. Give a chain's XML, or {JSON_FORM}.")
    if is_xml or "{" not in opening:  # Malformed text gets the error of the form that it resembles.
        return _applied(base, _last_of_each(read_chain(text, remote, journal), journal), remote)
    values = _last_of_each(read_parameters(text, remote, journal), journal)
    if CONFIG in values:
        base = settings_from_name(str(values.pop(CONFIG)), base, journal)
    return _applied(base, values, remote)


def _is_json(opening: str) -> bool:
    return bool(_JSON_OPENING.match(opening))


def _last_of_each(given: Given, journal: Journal) -> dict[str, object]:
    values: dict[str, object] = {}
    for name, value in given:
        if name in values and str(values[name]) != str(value) and plain(name) in NAMES:
            journal.warn(
                Code.SETTINGS_IGNORED, f"Setting {name} is given more than once, and only its last value is used."
            )
        values[name] = value
    return values


def _applied(base: Settings, values: Mapping[str, object], remote: bool) -> Settings:
    """Return `base` as changed first by the preset that `values` name, if any, and then by the other values."""
    values = dict(values)
    preset = str(values.pop("preset", "default")).strip().lower()
    Settings.preset(preset)  # Refuses an unknown one.
    barred = {name for name, setting in SETTINGS.items() if remote and setting.local}
    if refused := sorted(barred & set(values)):
        raise InputError(f"Setting {refused[0]} is not accepted over the network. Set it where nrmc is started.")
    return base.updated({name: value for name, value in PRESETS[preset].items() if name not in barred} | values)
