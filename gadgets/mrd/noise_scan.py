"""A noise measurement that was made apart from the scan that it serves."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

from gadgets.mrd.acquisition import NOISE, Acquisition
from gadgets.mrd.flags import non_imaging_flags

_MOST_SAMPLES = 2**17
"""The most noise samples that are kept of each coil. They give its variance to 0.3%, which is 1 / sqrt(2**17)."""
_MOST_BEFORE_NOISE = 4096
"""The most dummy readouts that are held while the scan's own noise is awaited. It is a judgement that bounds memory."""


@dataclass(frozen=True)
class NoiseScan:
    """The noise readouts of another measurement, with the names of their coils."""

    readouts: Sequence[Acquisition]
    coil_names: Sequence[str]
    """The name of each channel's coil, or empty if the measurement's header names none."""
    origin: str
    """Where it was found, in words for the log and the summary."""
    overrides: bool = False
    """Whether the user named it as `noise_file`, so that it replaces the scan's own noise."""

    @staticmethod
    def among(readouts: Iterable[Acquisition], coil_names: Sequence[str], origin: str) -> "NoiseScan | None":
        """Collect the noise from `readouts`. Returns None if none of them is noise."""
        noise, samples = [], 0
        for each in readouts:
            if each.has_flag(NOISE) and each.data.size:
                noise.append(each)
                if (samples := samples + each.data.shape[1]) >= _MOST_SAMPLES:
                    break
        return NoiseScan(noise, coil_names, origin) if noise else None

    def is_used(self, scan_has_noise: bool) -> bool:
        """Whether to use this noise. A scan's own is preferred, unless the user named this one."""
        return self.overrides or not scan_has_noise

    def for_coils(self, names: Sequence[str]) -> list[Acquisition]:
        """Return the readouts with their channels in the order of a scan's coil `names`, or none if its coils differ.

        If either measurement names no coils, their order is taken to be the same.
        """
        own = list(self.coil_names)
        if not (any(own) and any(names)) or own == list(names):
            return list(self.readouts)
        if len(set(own)) < len(own) or len(set(names)) < len(names) or not set(names) <= set(own):
            return []
        order = [own.index(name) for name in names]
        return [_with_channels(each, order) for each in self.readouts if len(each.data) == len(own)]


def with_other_noise(
    acquisitions: Iterable[Acquisition], other: NoiseScan | None, coil_names: Sequence[str]
) -> Iterator[Acquisition]:
    """Yield a scan's readouts for sending to a server, preceded by the `other` noise if that is the one to use."""
    remaining, opening = iter(acquisitions), []
    # Dummy readouts and the like may come before the scan's own noise.
    for each in islice(remaining, _MOST_BEFORE_NOISE if other else 0):
        opening.append(each)
        if each.has_flag(NOISE) or not non_imaging_flags(each):
            break
    readouts = chain(opening, remaining)
    if other is None or not other.is_used(any(each.has_flag(NOISE) for each in opening)):
        yield from readouts
        return
    yield from other.for_coils(coil_names)
    yield from (each for each in readouts if not (other.overrides and each.has_flag(NOISE)))


def _with_channels(readout: Acquisition, order: list[int]) -> Acquisition:
    head = readout.head.copy()
    head["active_channels"] = len(order)
    return replace(readout, head=head, data=readout.data[order])
