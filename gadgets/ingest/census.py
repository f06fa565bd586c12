"""Count a scan's readouts by kind and size without interpreting them, so that even a refused scan can be described."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from gadgets.ingest.pick import SEPARATE_IMAGES, counter
from gadgets.mrd.acquisition import NOISE, Acquisition
from gadgets.mrd.flags import named_flag, non_imaging_flags
from gadgets.mrd.limits import LimitError
from nrmc_core.errors import InputError

PLAIN = "plain"
"""The kind of a readout that has no flag which would keep it out of the image."""


@dataclass
class Group:
    """The readouts of one kind in one encoding space, with their numbers of coils, samples and trajectory columns."""

    first_head: Any
    count: int = 0
    coils: set[int] = field(default_factory=set)
    samples: set[int] = field(default_factory=set)
    columns: set[int] = field(default_factory=set)


class Census:
    """Counts readouts as they pass."""

    def __init__(self) -> None:
        self.groups: dict[tuple[str, int], Group] = {}
        """The groups, keyed by kind (such as `noise` or `PLAIN`) and encoding space."""
        self.images: defaultdict[str, set[int]] = defaultdict(set)
        """The values that plain readouts give to each counter of `SEPARATE_IMAGES`."""
        self.damage = ""
        """The message of the error that ended the readouts early, or an empty string."""

    def count(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Pass the readouts on and count them. Damage ends them and sets `damage`; only LimitError is raised."""
        try:
            for acquisition in acquisitions:
                self._add(acquisition)
                yield acquisition
        except LimitError:
            raise
        except InputError as error:
            self.damage = str(error)

    def _add(self, acquisition: Acquisition) -> None:
        head, (coils, samples) = acquisition.head, acquisition.data.shape
        kind = _kind(acquisition) if coils * samples else "empty"
        key = kind, int(head["encoding_space_ref"])
        group = self.groups.get(key) or self.groups.setdefault(key, Group(head))
        group.count += 1
        group.coils.add(coils)
        group.samples.add(samples)
        group.columns.add(acquisition.trajectory.shape[1])
        if kind == PLAIN:
            for name in SEPARATE_IMAGES:
                self.images[name].add(counter(acquisition, name))


def _kind(readout: Acquisition) -> str:
    if readout.has_flag(NOISE):
        return "noise"
    return named_flag(flags) if (flags := non_imaging_flags(readout)) else PLAIN
