"""Read settings from a Gadgetron chain, or from the inner <configuration> that Gadgetron forwards to a gadget."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from gadgets.files.settings.names import Given, named_in
from gadgets.mrd.text import parse_xml
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal, logger

_OUR_MODULE = "gadgets.transports.external"
_NO_CONFIGURATION = re.compile(rb"(\xef\xbb\xbf)?\s*<\?xml[^>]*\?>[\s\0]*")
"""What Gadgetron forwards for an external gadget that has no <configuration>."""
_FORM = '<property name="NAME" value="VALUE"/>'


def read_chain(text: bytes, remote: bool, journal: Journal) -> Given:
    """Return the properties of nrmc's <external> gadget. A setting that stands anywhere else is named in a warning."""
    if _NO_CONFIGURATION.fullmatch(text):
        return []
    root = parse_xml(text, "The chain configuration")
    if _is_inner(root):
        ours, configurations = None, [root]
    else:
        ours = _our_external(root, remote)
        configurations = [] if ours is None else ours.findall("configuration")
    properties = [each for configuration in configurations for each in configuration]
    if not remote and ours is not None and ours.findall("property") + ours.findall("execute/property"):
        raise InputError("The chain has a <property> for nrmc outside its <configuration>. Move it in there.")
    others = [each for tag in ("gadget", "external") for each in root.iter(tag) if each is not ours]
    if unread := sorted(set(_names_outside(root, {*properties, *others}))):
        journal.warn(
            Code.SETTINGS_IGNORED,
            f"The chain names {', '.join(unread)} where nrmc reads no settings. Give each as {_FORM}, in the "
            "<configuration> of nrmc's <external>.",
        )
    return [_property(each) for each in properties]


def is_gadgetron_external_config(text: bytes) -> bool:
    """Whether this is what Gadgetron forwards to an external gadget, rather than a client's whole chain."""
    try:
        return bool(_NO_CONFIGURATION.fullmatch(text)) or _is_inner(parse_xml(text, "The chain configuration"))
    except InputError:
        return False


def _is_inner(root: Element) -> bool:
    return root.tag == "configuration" and not {child.tag for child in root} & {"stream", "readers", "writers"}


def _our_external(root: Element, remote: bool) -> Element | None:
    externals = list(root.iter("external"))
    ours = [each for each in externals if each.find(f"execute[@name='{_OUR_MODULE}']") is not None]
    ours = ours or [each for each in externals if each.find("connect") is not None]
    if len(ours) > 1:
        raise InputError("The chain has several <external> gadgets that could be nrmc. Give a chain with one.")
    if not ours and not remote:
        raise InputError("The chain has no <external> gadget for nrmc. Start from a chain that nrmc ships.")
    if not ours:
        logger.warning("The chain has no <external> gadget for nrmc, so it changes no setting.")
    return ours[0] if ours else None


def _property(element: Element) -> tuple[str, object]:
    """Return a property's name and value, which Gadgetron writes either as attributes or as child elements."""
    name, value = (element.get(part, element.findtext(part)) for part in ("name", "value"))
    if element.tag != "property" or name is None or value is None:
        raise InputError(f"The chain has an element {element.tag!r:.60} where {_FORM} belongs.")
    return name.strip().lower(), value


def _names_outside(element: Element, passed_over: set[Element]) -> Iterator[str]:
    yield from named_in(element.tail or "")
    if element not in passed_over:
        yield from named_in(" ".join([element.tag, *element.attrib, element.get("name", ""), element.text or ""]))
        for child in element:
            yield from _names_outside(child, passed_over)
