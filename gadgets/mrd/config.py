"""Settings from what peers and chain files say: a config name, Gadgetron's XML, or a scanner's JSON.

Each source changes the settings it is given and leaves the rest, so a server's own flags hold unless overridden.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element

from gadgets.mrd.header import parse_xml
from nrmc_core.errors import InputError
from nrmc_core.journal import logger
from nrmc_core.settings import PRESETS, SETTINGS, Settings

_OUR_MODULE = "gadgets.transports.external"
_LARGEST_FILE_BYTES = 1 << 20
"""Keeps a scan that is given by mistake out of memory."""
_NO_CONFIGURATION = re.compile(rb"(\xef\xbb\xbf)?\s*<\?xml[^>]*\?>[\s\0]*")
"""What Gadgetron forwards for an external gadget that has no <configuration>."""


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


def settings_from_xml(text: bytes, base: Settings, remote: bool) -> Settings:
    """From the properties of a whole chain, or of the inner <configuration> that Gadgetron forwards.

    Raises InputError for a property that is unknown, out of range or, if `remote`, not for peers to set.
    """
    if _NO_CONFIGURATION.fullmatch(text):
        return base
    root = parse_xml(text, "The chain configuration")
    if _is_inner(root):
        return _changed(base, _properties(root), remote)
    externals = list(root.iter("external"))
    ours = [each for each in externals if each.find(f"execute[@name='{_OUR_MODULE}']") is not None]
    ours = ours or [each for each in externals if each.find("connect") is not None]
    if len(ours) > 1:
        raise InputError("The chain has several <external> gadgets that could be nrmc. Give a chain with one.")
    if not remote and any(each.findall("property") + each.findall("execute/property") for each in ours):
        raise InputError("The chain has a <property> for nrmc outside its <configuration>. Move it in there.")
    if ours:
        return _changed(base, _properties(*ours[0].findall("configuration")), remote)
    if not remote:
        raise InputError("The chain has no <external> gadget for nrmc. Start from a chain that nrmc ships.")
    logger.warning("The chain has no <external> gadget for nrmc, so it changes no setting.")
    return base


def settings_from_file(path: Path, base: Settings) -> Settings:
    """From a chain file on this machine, which may set any setting."""
    try:
        with path.open("rb") as file:
            text = file.read(_LARGEST_FILE_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read the chain file {str(path)!r}: {error.strerror}.") from None
    return settings_from_xml(text, base, remote=False)


def settings_from_json(text: bytes, base: Settings) -> Settings:
    """From OpenRecon's `{"parameters": {...}}`, whose ids cannot hold underscores and whose `config` is a name.

    Scanners and clients add parameters of their own, so unknown ones are only logged. Empty ones are not set.
    """
    try:
        document = json.loads(text.decode("utf-8-sig", errors="replace").strip("\0"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"The parameters sent after the header are not valid JSON ({error}).") from None
    parameters = document.get("parameters", {}) if isinstance(document, dict) else None
    if not isinstance(parameters, dict):
        raise InputError('The JSON sent after the header must have the form {"parameters": {"NAME": VALUE}}.')
    names = {_plain(name): name for name in ("config", "preset", *SETTINGS)}
    given = {key: value for key, value in parameters.items() if value not in ("", None)}
    if unknown := [key for key in given if _plain(key) not in names]:
        logger.warning("These JSON parameters are not settings, and are ignored: %.200r", unknown)
    values = {names[_plain(key)]: value for key, value in given.items() if _plain(key) in names}
    if "config" in values:
        base = settings_from_name(str(values.pop("config")), base)
    return _changed(base, values, remote=True)


def is_gadgetron_external_config(text: bytes) -> bool:
    """Whether this is what Gadgetron forwards to an external gadget, rather than a client's whole chain."""
    try:
        return bool(_NO_CONFIGURATION.fullmatch(text)) or _is_inner(parse_xml(text, "The chain configuration"))
    except InputError:
        return False


def _is_inner(root: Element) -> bool:
    return root.tag == "configuration" and not {child.tag for child in root} & {"stream", "readers", "writers"}


def _properties(*configurations: Element) -> dict[str, object]:
    """Gadgetron writes a property's name and value either as attributes or as child elements."""
    values: dict[str, object] = {}
    for element in (child for configuration in configurations for child in configuration):
        name, value = (element.get(part, element.findtext(part)) for part in ("name", "value"))
        if element.tag != "property" or name is None or value is None:
            raise InputError(
                f'The chain has an element {element.tag!r:.60} where <property name="NAME" value="VALUE"/> belongs.'
            )
        values[name.strip().lower()] = value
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
