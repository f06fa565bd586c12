"""A noise measurement that was made apart from the scan that it serves."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

from gadgets.mrd.acquisition import NOISE, Acquisition
from gadgets.mrd.flags import non_imaging_flags

_MOST_SAMPLES = 2**17
"""For each coil. Further ones would not change the covariance."""
_MOST_BEFORE_NOISE = 4096
"""Readouts that are held while the scan's own noise may yet come."""


@dataclass(frozen=True)
class NoiseScan:
    readouts: Sequence[Acquisition]
    coil_names: Sequence[str]
    """Empty if its header names none."""
    origin: str
    """Where it was found, for the record."""
    overrides: bool = False
    """The user named it, so it displaces the scan's own noise."""

    @staticmethod
    def among(readouts: Iterable[Acquisition], coil_names: Sequence[str], origin: str) -> "NoiseScan | None":
        """None if none of the `readouts` is noise."""
        noise, samples = [], 0
        for each in readouts:
            if each.has_flag(NOISE) and each.data.size:
                noise.append(each)
                if (samples := samples + each.data.shape[1]) >= _MOST_SAMPLES:
                    break
        return NoiseScan(noise, coil_names, origin) if noise else None

    def is_used(self, scan_has_noise: bool) -> bool:
        """A scan's own noise comes first, unless the user named this one."""
        return self.overrides or not scan_has_noise

    def for_coils(self, names: Sequence[str]) -> list[Acquisition]:
        """With the channels in the order of a scan's coil `names`; empty if the scan has other coils.

        Where either has no names, the order is taken to be the same.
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
    """For sending a scan: its readouts, opening with the `other` noise if that is the one to use."""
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
