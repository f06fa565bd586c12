"""Settings from what peers and chain files say: a config name, Gadgetron's XML, or a scanner's JSON.

Each source changes the settings it is given and leaves the rest, so a server's own flags hold unless overridden.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element

from gadgets.mrd.limits import LIMITS, LimitError
from gadgets.mrd.text import Pairs, decode, parse_json, parse_xml, without_comments
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal, logger
from nrmc_core.settings import PRESETS, SETTINGS, Settings

SERVER_NOTE = "nrmc_server_settings"
"""The key that marks a spooled scan's note; its value is the note's format version."""
_OUR_MODULE = "gadgets.transports.external"
_NO_CONFIGURATION = re.compile(rb"(\xef\xbb\xbf)?\s*<\?xml[^>]*\?>[\s\0]*")
"""What Gadgetron forwards for an external gadget that has no <configuration>."""
_JSON_OPENING = re.compile(r"(\[\s*)?\{")
_ASSIGNMENT = re.compile(r"""^[ \t"'-]{0,20}(?:set )?([\w-]{1,60})["']?[ \t]{0,20}[=:]""", re.MULTILINE)
_JSON_FORM = '{"parameters": {"NAME": VALUE}}'


def settings_from_name(name: str, base: Settings) -> Settings:
    """A preset, a motion correction, or a shipped chain such as `nrmc_translation.xml`. No file is ever opened.

    Any other name changes nothing: clients have default names of their own, and those must not cost a scan.
    """
    word = _plain(name).removesuffix("xml").removeprefix("nrmc").removesuffix("connect") or "default"
    if word in PRESETS:
        return _changed(base, {"preset": word}, remote=True)
    if word in SETTINGS["motion"].choices:
        return base.updated({"motion": word})
    known = ", ".join([*PRESETS, *SETTINGS["motion"].choices])
    logger.warning("The config name %.60r is none of %s, so it changes no setting.", name, known)
    return base


def settings_from_file(path: Path, base: Settings, journal: Journal | None = None) -> Settings:
    """From a chain or a JSON file on this machine, which may set any setting."""
    try:
        with path.open("rb") as file:
            text = file.read(LIMITS.settings_file_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read the chain file {str(path)!r}: {error.strerror}.") from None
    if len(text) > LIMITS.settings_file_bytes:
        raise LimitError(
            f"The settings file {str(path)!r} is over the limit of {LIMITS.settings_file_bytes} bytes (1 MiB)."
        )
    return settings_from_text(text, base, remote=False, journal=journal)


def holds_settings(text: bytes) -> bool:
    """Whether a text message is meant to set something, in whatever form, rather than to be logged."""
    decoded = decode(text)
    if re.search(r"""(?i)<property\b|["']parameters["']\s*:""", decoded):
        return True
    return bool(_JSON_OPENING.match(without_comments(decoded)) or _assigned_name(decoded))


def settings_from_text(text: bytes, base: Settings, remote: bool = True, journal: Journal | None = None) -> Settings:
    """From XML or JSON. Raises InputError for any other form, and for a setting that cannot be taken."""
    decoded, journal = decode(text), journal or Journal()
    if decoded.startswith("<"):
        return _from_xml(text, base, remote, journal)
    if not _JSON_OPENING.match(without_comments(decoded)) and (name := _assigned_name(decoded)):
        raise InputError(
            f"Setting {name} is given in plain text, which is not read. Give a chain's XML, or {_JSON_FORM}."
        )
    return _from_json(text, base, remote, journal) if "{" in decoded else _from_xml(text, base, remote, journal)


def _from_xml(text: bytes, base: Settings, remote: bool, journal: Journal) -> Settings:
    """From the properties of a whole chain, or of the inner <configuration> that Gadgetron forwards."""
    if _NO_CONFIGURATION.fullmatch(text):
        return base
    root = parse_xml(text, "The chain configuration")
    if _is_inner(root):
        return _changed(base, _last_of_each(_properties(root), journal), remote)
    externals = list(root.iter("external"))
    ours = [each for each in externals if each.find(f"execute[@name='{_OUR_MODULE}']") is not None]
    ours = ours or [each for each in externals if each.find("connect") is not None]
    if len(ours) > 1:
        raise InputError("The chain has several <external> gadgets that could be nrmc. Give a chain with one.")
    inside = [each for configuration in ours[0].findall("configuration") for each in configuration] if ours else []
    # Other gadgets have properties of their own, but only within their <gadget> or <external>.
    stray = root.findall("property") + root.findall("stream/property")
    if ours and (
        stray or len(list(ours[0].iter("property"))) > sum(len(list(each.iter("property"))) for each in inside)
    ):
        problem = "The chain has a <property> for nrmc outside its <configuration>. Move it in there."
        if not remote and not stray:
            raise InputError(problem)
        journal.warn("settings_ignored", problem)
    if ours:
        return _changed(base, _last_of_each(_properties(inside), journal), remote)
    if not remote:
        raise InputError("The chain has no <external> gadget for nrmc. Start from a chain that nrmc ships.")
    logger.warning("The chain has no <external> gadget for nrmc, so it changes no setting.")
    return base


def _from_json(text: bytes, base: Settings, remote: bool, journal: Journal) -> Settings:
    """From OpenRecon's form, or from its inner object alone. Its ids cannot hold underscores; its `config` is a name.

    Scanners and clients add parameters of their own, so a peer's unknown ones only warn. Empty ones are not set.
    """
    document = parse_json(text, "The parameters")
    if not isinstance(document, Pairs):
        raise InputError(f"The JSON parameters must have the form {_JSON_FORM}.")
    given = []
    for key, value in document:
        if _plain(key) != "parameters":
            given += [(key, value)] * (key.lower() not in ("version", SERVER_NOTE))
        elif isinstance(value, Pairs):
            given += value
        else:
            raise InputError(f"The JSON parameters must have the form {_JSON_FORM}.")
    given = [(_NAMES.get(_plain(key), key), value) for key, value in given if value not in ("", None)]
    if remote and (unknown := [key for key, _ in given if key not in _NAMES.values()]):
        journal.warn("settings_ignored", f"These JSON parameters are not settings, and are ignored: {unknown!r:.200}")
        given = [(key, value) for key, value in given if key in _NAMES.values()]
    if nested := [key for key, value in given if isinstance(value, Pairs) and key in SETTINGS]:
        raise InputError(f"Setting {nested[0]} is given a JSON object. Give its value, as in {_JSON_FORM}.")
    values = _last_of_each(given, journal)
    if "config" in values:
        base = settings_from_name(str(values.pop("config")), base)
    return _changed(base, values, remote)


def _assigned_name(text: str) -> str:
    """The first setting to which a line of `text` gives a value, as in bins=5; or else empty."""
    return next((_NAMES[plain] for found in _ASSIGNMENT.finditer(text) if (plain := _plain(found[1])) in _NAMES), "")


def _last_of_each(given: Iterable[tuple[str, object]], journal: Journal) -> dict[str, object]:
    values: dict[str, object] = {}
    for name, value in given:
        if str(values.get(name, value)) != str(value) and name in _NAMES.values():
            journal.warn(
                "settings_ignored", f"Setting {name} is given more than once, and only its last value is used."
            )
        values[name] = value
    return values


def is_gadgetron_external_config(text: bytes) -> bool:
    """Whether this is what Gadgetron forwards to an external gadget, rather than a client's whole chain."""
    try:
        return bool(_NO_CONFIGURATION.fullmatch(text)) or _is_inner(parse_xml(text, "The chain configuration"))
    except InputError:
        return False


def _is_inner(root: Element) -> bool:
    return root.tag == "configuration" and not {child.tag for child in root} & {"stream", "readers", "writers"}


def _properties(elements: Iterable[Element]) -> list[tuple[str, object]]:
    """Gadgetron writes a property's name and value either as attributes or as child elements."""
    values: list[tuple[str, object]] = []
    for element in elements:
        name, value = (element.get(part, element.findtext(part)) for part in ("name", "value"))
        if element.tag != "property" or name is None or value is None:
            raise InputError(
                f'The chain has an element {element.tag!r:.60} where <property name="NAME" value="VALUE"/> belongs.'
            )
        values.append((name.strip().lower(), value))
    return values


def _changed(base: Settings, values: Mapping[str, object], remote: bool) -> Settings:
    """`base` with what the value `preset` changes, if there is one, and then with the other values."""
    values = dict(values)
    preset = str(values.pop("preset", "default")).strip().lower()
    Settings.preset(preset)  # Refuses an unknown one.
    barred = {name for name, setting in SETTINGS.items() if remote and setting.local}
    if refused := sorted(barred & set(values)):
        raise InputError(f"Setting {refused[0]} is not accepted over the network. Set it where nrmc is started.")
    return base.updated({name: value for name, value in PRESETS[preset].items() if name not in barred} | values)


def _plain(name: str) -> str:
    return re.sub(r"[\s\0_.-]", "", name.lower())


_NAMES = {_plain(name): name for name in ("config", "preset", *SETTINGS)}
