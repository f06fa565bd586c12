"""The recordings of the breathing that come with a scan: its waveforms, and `breathing_file`."""

from collections.abc import Iterable, Iterator

import numpy as np

from gadgets.ingest.clock import ScanClock
from gadgets.ingest.packets import Packets
from gadgets.ingest.waveform_kinds import WaveformKinds
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from gadgets.mrd.waveform import WaveformBudget
from nrmc_core.data.scan import Recording
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions


class Recorder:
    """For one scan. Raises InputError for a `breathing_file` that cannot be used, but never for a waveform."""

    def __init__(self, header: Header, options: InputOptions, clock: ScanClock, journal: Journal) -> None:
        self._file: list[Recording] = []
        if options.breathing_file:
            from gadgets.files.breathing.load import load_breathing  # Only a scan with such a file waits for pandas.

            self._file.append(load_breathing(options, journal))
        self._waveforms, self._options, self._clock, self._journal = header.waveforms, options, clock, journal
        self._kinds, self._budget = WaveformKinds(header, options), WaveformBudget(journal)
        self._packets: dict[int, Packets | None] = {}
        """For each id that has come; None unless it is of the breathing."""

    def listen(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Pass them on, and take in the waveforms that have come with them."""
        for acquisition in acquisitions:
            self._take_waveforms()
            yield acquisition

    def recordings(self) -> list[Recording]:
        """As far as they have come, and one of each kind."""
        return [*self._file, *(recording for _, recording in self._best().values())]

    def finish(self) -> None:
        """At the scan's end, which waveforms may follow."""
        self._take_waveforms()
        best, named = self._best(), self._options.breathing_waveform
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

    def _best(self) -> dict[str, tuple[int, Recording]]:
        """Each kind's id and recording. A scanner may send its belt's waveform with no belt plugged in."""
        made = {number: each.recording(self._clock) for number, each in sorted(self._packets.items()) if each}
        ranked = sorted(
            ((number, recording) for number, recording in made.items() if recording),
            key=lambda each: (bool(np.ptp(each[1].values)), each[1].on_scan_clock, -each[0]),
        )
        return {recording.kind: (number, recording) for number, recording in ranked}
