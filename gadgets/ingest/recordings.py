"""Collect the respiratory signals of a scan: a belt or pilot tone in its waveforms, and `breathing_file`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from gadgets.ingest.clock import ScanClock
from gadgets.ingest.packets import Packets
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from gadgets.mrd.waveform import USUAL_IDS, WaveformBudget
from nrmc_core.data.scan import Recording
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions, RecordingOptions

_USUAL_KINDS = {number: kind for kind, number in USUAL_IDS.items()} | {12: "belt"}
_IDS_NOT_BY_POSITION = 0, 1, *range(5, 10)
"""The IDs that never take a header entry by its position: the ECG, the pulse, and Siemens' learning phase."""
_FIRST_CUSTOM_ID = 1024
"""MRD reserves the waveform IDs below this one."""


class Recorder:
    """Collects one scan's respiratory signals. A bad `breathing_file` raises InputError; a waveform only warns."""

    def __init__(self, header: Header, options: InputOptions, clock: ScanClock, journal: Journal) -> None:
        self._file: list[Recording] = []
        if options.breathing_file:
            from gadgets.files.breathing.load import load_breathing  # It needs pandas, which is slow to load.

            self._file.append(load_breathing(options, journal))
        self._waveforms, self._options, self._clock, self._journal = header.waveforms, options, clock, journal
        self._kinds, self._budget = WaveformKinds(header, options), WaveformBudget(journal)
        self._packets: dict[int, Packets | None] = {}
        """The packets of each waveform ID that has come, or None for an ID that is not a respiratory signal."""

    def listen(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Pass the readouts on, and before each collect the waveforms that have arrived."""
        for acquisition in acquisitions:
            self._take_waveforms()
            yield acquisition

    def recordings(self) -> list[Recording]:
        """Return the signals as far as they have arrived, at most one of each kind."""
        return [*self._file, *(recording for _, recording in self._best_of_each_kind().values())]

    def finish(self) -> None:
        """Collect the waveforms that followed the last readout, and record which are used or why none is."""
        self._take_waveforms()
        best, named = self._best_of_each_kind(), self._options.breathing_waveform
        if best:
            self._journal.infer("breathing_waveforms", {kind: number for kind, (number, _) in best.items()})
        elif numbers := [str(number) for number, packets in self._packets.items() if packets]:
            self._journal.warn(
                Code.WAVEFORMS_DAMAGED, f"Waveform {', '.join(numbers[:8])} has no sample time, or under two samples."
            )
        elif named != AUTO:
            present = f"Its waveforms have the ids {sorted(self._packets)!s:.80}" if self._packets else "It has none"
            self._journal.warn(Code.WAVEFORM_MISSING, f"The scan lacks breathing_waveform {named}. {present}.")

    def _take_waveforms(self) -> None:
        for waveform in self._waveforms:
            if not waveform.data.size:
                continue
            if (number := int(waveform.head["waveform_id"])) not in self._packets:
                signal = self._kinds.of(number)
                self._packets[number] = Packets(*signal, self._options.tick_ms) if signal else None
            if (packets := self._packets[number]) and self._budget.admits(waveform):
                packets.add(waveform)

    def _best_of_each_kind(self) -> dict[str, tuple[int, Recording]]:
        """Return the ID and the recording of the best waveform of each kind.

        One that varies is preferred, since a scanner may send its belt's waveform with no belt plugged in. Next comes
        one that is on the scan's clock, and then the lowest ID.
        """
        made = {number: each.recording(self._clock) for number, each in sorted(self._packets.items()) if each}
        ranked = sorted(
            ((number, recording) for number, recording in made.items() if recording),
            key=lambda each: (bool(np.ptp(each[1].values)), each[1].on_scan_clock, -each[0]),
        )
        return {recording.kind: (number, recording) for number, recording in ranked}


class Signal(NamedTuple):
    """The kind of a respiratory waveform, `belt` or `pilot_tone`, and the channel that holds its signal."""

    kind: str
    channel: int


class WaveformKinds:
    """Tells from the header's `waveformInformation` which waveform IDs are respiratory signals.

    MRD's schema gives those entries no ID, although its manual does. An entry without one is matched by its position,
    since Siemens' converter lists them in order of ID.
    """

    def __init__(self, header: Header, options: RecordingOptions) -> None:
        self._named = options.breathing_waveform
        self._entries: dict[int, Element] = {}
        unnumbered = []
        for place, entry in enumerate(header.root.iterfind("waveformInformation")):
            if (stated := _entry_text(entry, "waveformId")).isdecimal():
                self._entries[int(stated[:9])] = entry
            elif _entry_text(entry, "waveformType") not in ("ecg", "pulse"):
                unnumbered.append(entry)
                if place not in _IDS_NOT_BY_POSITION:
                    self._entries.setdefault(place, entry)
        self._custom = unnumbered[0] if len(unnumbered) == 1 else None
        """The entry that describes any custom ID, if exactly one entry is a candidate."""

    def of(self, number: int) -> Signal | None:
        """Return the signal that the waveform with this ID holds, or None if it is not respiratory."""
        entry = self._entries.get(number, self._custom if number >= _FIRST_CUSTOM_ID else None)
        entry = Element("none") if entry is None else entry
        is_usual = number in _USUAL_KINDS or _entry_text(entry, "waveformType") == "respiratory"
        if not (is_usual if self._named == AUTO else number == self._named):
            return None
        kind = "pilot_tone" if "pilot" in _entry_text(entry, "waveformName") else _USUAL_KINDS.get(number, "belt")
        return Signal(
            kind, int("0" in (_entry_text(entry, "waveformTriggerChannel"), _entry_text(entry, "TriggerChannel")))
        )


def _entry_text(entry: Element, name: str) -> str:
    """Return the text of the entry's element or user parameter with this name, in lower case, or an empty string."""
    return (entry.findtext(name) or entry.findtext(f"userParameters/*[name='{name}']/value") or "").strip().lower()
