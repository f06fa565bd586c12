"""Read settings from OpenRecon's `{"parameters": {...}}`, or from its inner object alone.

OpenRecon allows no underscores in a parameter's id, so names match without them.
"""

from gadgets.files.settings.names import NAMES, Given, plain
from gadgets.mrd.text import Pairs, parse_json
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

JSON_FORM = '{"parameters": {"NAME": VALUE}}'
CONFIG = "config"
"""The parameter whose value is a config name."""
SERVER_NOTE = "nrmc_server_settings"
"""The key that marks a spooled scan's note; its value is the note's format version."""
_NAMES = NAMES | {CONFIG: CONFIG}


def read_parameters(text: bytes, remote: bool, journal: Journal) -> Given:
    """Return the parameters that have a value. Scanners add keys of their own, so a peer's unknown ones only warn."""
    document = parse_json(text, "The parameters")
    inner = [value for key, value in document if plain(key) == "parameters"] if isinstance(document, Pairs) else []
    if not (isinstance(document, Pairs) and all(isinstance(each, Pairs) for each in inner)):
        raise InputError(f"The JSON parameters must have the form {JSON_FORM}.")
    outer = [(key, value) for key, value in document if plain(key) not in ("parameters", "version", plain(SERVER_NOTE))]
    stray = outer if inner and remote else []  # A scanner may describe itself there, in our settings' words.
    pairs = [pair for each in inner for pair in each] + ([] if stray else outer)
    given: Given = [(_NAMES.get(plain(key), key), value) for key, value in pairs if value not in ("", None)]
    unknown = [key for key, _ in given if plain(key) not in _NAMES] if remote else []
    if unknown:
        journal.warn(
            Code.SETTINGS_IGNORED, f"These JSON parameters are not settings, and are ignored: {unknown!r:.200}"
        )
    if stray:
        keys = [key for key, _ in stray]
        journal.warn(
            Code.SETTINGS_IGNORED, f"These JSON keys stand beside the parameters, and are ignored: {keys!r:.200}"
        )
    for key, value in given:
        nested = isinstance(value, list) and (isinstance(value, Pairs) or any(isinstance(each, list) for each in value))
        if nested and plain(key) in _NAMES:
            raise InputError(f"Setting {key} is given a JSON object or nested list. Give its value, as in {JSON_FORM}.")
    return [(key, value) for key, value in given if not remote or plain(key) in _NAMES]
