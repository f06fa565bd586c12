"""Which waveforms hold the breathing, and in which channel."""

from typing import NamedTuple
from xml.etree.ElementTree import Element

from gadgets.mrd.header import Header
from gadgets.mrd.waveform import USUAL_IDS
from nrmc_core.options import AUTO
from nrmc_core.settings import RecordingOptions

_USUAL_KINDS = {number: kind for kind, number in USUAL_IDS.items()} | {12: "belt"}
_NOT_BY_PLACE = 0, 1, *range(5, 10)
"""The ECG and the pulse; and Siemens' learning phase, which is over before the scan."""
_FIRST_CUSTOM_ID = 1024


class Signal(NamedTuple):
    kind: str
    channel: int


class WaveformKinds:
    """MRD's schema gives an entry of waveformInformation no id. Its manual does, and Siemens' converter lists by id."""

    def __init__(self, header: Header, options: RecordingOptions) -> None:
        self._named = options.breathing_waveform
        self._entries: dict[int, Element] = {}
        unnumbered = []
        for place, entry in enumerate(header.root.iterfind("waveformInformation")):
            if (stated := _value(entry, "waveformId")).isdecimal():
                self._entries[int(stated[:9])] = entry
            elif _value(entry, "waveformType") not in ("ecg", "pulse"):
                unnumbered.append(entry)
                if place not in _NOT_BY_PLACE:
                    self._entries.setdefault(place, entry)
        self._custom = unnumbered[0] if len(unnumbered) == 1 else None
        """The only entry that can describe a custom id."""

    def of(self, number: int) -> Signal | None:
        """None for an id that is not of the breathing."""
        entry = self._entries.get(number, self._custom if number >= _FIRST_CUSTOM_ID else None)
        entry = Element("none") if entry is None else entry
        is_usual = number in _USUAL_KINDS or _value(entry, "waveformType") == "respiratory"
        if not (is_usual if self._named == AUTO else number == self._named):
            return None
        kind = "pilot_tone" if "pilot" in _value(entry, "waveformName") else _USUAL_KINDS.get(number, "belt")
        return Signal(kind, int("0" in (_value(entry, "waveformTriggerChannel"), _value(entry, "TriggerChannel"))))


def _value(entry: Element, name: str) -> str:
    """Of an element or a user parameter, in lower case."""
    return (entry.findtext(name) or entry.findtext(f"userParameters/*[name='{name}']/value") or "").strip().lower()
