"""Screen each converted beat for bad data, give it its noise level and gradient axes, and report what was lost."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from gadgets.ingest.beats import BeatReader
from gadgets.ingest.blocks import ALL_ZERO, NOT_FINITE
from gadgets.ingest.completeness import Coverage
from gadgets.ingest.conversion import BeatConverter
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Heartbeat, Readouts
from nrmc_core.data.screening.bad_data import BadDataFilter
from nrmc_core.data.screening.dead_time import DeadSamples
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions


class BeatCleaner:
    """Learns from a scan's converted `opening` which coils are alive and how noisy, and cleans every beat with that."""

    def __init__(
        self,
        opening: deque[Heartbeat],
        reader: BeatReader,
        converter: BeatConverter,
        options: InputOptions,
    ) -> None:
        self._reader, self._converter = reader, converter
        self._dead = (
            DeadSamples.of([beat.imaging for beat in opening if beat.imaging], converter.grid),
            DeadSamples.of([beat.inav for beat in opening if beat.inav], converter.inav_grid),
        )
        opening = deque(map(self._without_dead_samples, opening))
        self._bad_data = BadDataFilter(opening, converter.grid, converter.inav_grid, options.spiked_readouts == "keep")
        imaging = [beat.imaging for beat in opening if beat.imaging]
        self.noise = reader.noise.finish(self._bad_data.alive, converter.first_head, imaging)
        self._count: Counter[str] = Counter()
        self._coverage = Coverage(converter.grid)

    def clean(self, beats: Iterable[Heartbeat]) -> Iterator[Heartbeat]:
        """Yield each of the `beats` that still has readouts once its bad data are removed."""
        imaging, inav = self._converter.imaging, self._converter.inav
        imaging_std, inav_std = self.noise.std(imaging.dwell_us), self.noise.std(inav.dwell_us) if inav else None
        for beat in map(self._bad_data.clean, map(self._without_dead_samples, beats)):
            if beat.imaging and not self._reader.continuous:
                self._coverage.add(beat.imaging)
            if beat.imaging or beat.inav:
                self._count.update(beats=1, no_imaging=not beat.imaging, no_inav=bool(inav and not beat.inav))
                yield Heartbeat(
                    beat.time_s, self._completed(beat.imaging, imaging_std), self._completed(beat.inav, inav_std)
                )

    def finish(self, journal: Journal) -> None:
        """Report the readouts and the beats that were lost, and warn if those that remain undersample k-space."""
        self._bad_data.report(journal)
        for role, dead in zip(("imaging", "inav"), self._dead, strict=True):
            if any(dead):
                journal.infer(f"{role}_samples_left_out", dead._asdict())
        _report_losses(self._count, self._reader.left_out + Counter(self._bad_data.left_out), journal)
        # A scan that is not in heartbeats may be a few spokes by design.
        if (self._count["beats"] > 1 or self._converter.has_inav) and not self._reader.continuous:
            self._reader.completeness.warn_if_undersampled(self._coverage)
        del self._coverage  # It takes a byte a voxel, and the gadget that holds this cleaner lives through the solves.

    def _without_dead_samples(self, beat: Heartbeat) -> Heartbeat:
        return Heartbeat(beat.time_s, self._dead[0].removed_from(beat.imaging), self._dead[1].removed_from(beat.inav))

    def _completed(self, readouts: Readouts | None, std: RealArray | None) -> Readouts | None:
        """Return the readouts with their noise level and their gradient axes."""
        return readouts and replace(readouts, noise_std=std, to_gradient_axes=self._converter.to_gradient_axes)


def _report_losses(count: Counter[str], left_out: Counter[str], journal: Journal) -> None:
    if left_out:
        journal.infer("readouts_left_out", dict(left_out))
    for code, reason in ((Code.READOUTS_NOT_FINITE, NOT_FINITE), (Code.READOUTS_ZERO, ALL_ZERO)):
        if left_out[reason]:
            journal.warn(code, f"{left_out[reason]} readouts were left out: {reason}.")
    if count["no_imaging"] or count["no_inav"]:
        journal.warn(
            Code.BEATS_INCOMPLETE,
            f"Of {count['beats']} heartbeats, {count['no_inav']} lack a whole iNAV "
            f"and {count['no_imaging']} lack their imaging readouts.",
        )
