"""Read the [SHAPES] of a Pulseq file: lists of numbers, most of which are stored as a run-length coded derivative."""

import re

import numpy as np

from gadgets.mrd.limits import LIMITS, require_within
from gadgets.pulseq.sections import Sections
from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError

_OPENING = re.compile(rb"shape_id\s+([0-9]{1,9})\s+num_samples\s+([0-9]{1,12})\s")
_PLAIN_SINCE = 1, 4
"""The first format that may store a shape uncompressed. Earlier ones compress even if that does not shorten it."""


class Shapes:
    """The decompressed shapes, indexed by their IDs. A missing ID raises InputError."""

    def __init__(self, sections: Sections) -> None:
        body = sections.bodies.get("[SHAPES]", b"")
        openings = list(_OPENING.finditer(body))
        require_within(sum(int(each[2]) for each in openings), LIMITS.shape_samples, "Its shapes have {} samples")
        ends = [each.start() for each in openings[1:]] + [len(body)] * bool(openings)
        self._shapes = {
            int(each[1]): _unpacked(body[each.end() : end], int(each[1]), int(each[2]), sections.version)
            for each, end in zip(openings, ends, strict=True)
        }

    def __getitem__(self, number: float) -> RealArray:
        if (shape := self._shapes.get(int(number))) is None:
            raise InputError(f"It refers to shape {number:.0f}, which it lacks. It may be cut off.")
        return shape

    def times(self, number: float, count: int) -> RealArray:
        """Return the times [count] of a time shape, in raster steps. The ID 0 stands for the middle of each step."""
        if not number:
            return np.arange(count) + 0.5
        times = self[number]
        if len(times) != count or times[0] < 0 or (np.diff(times) < 0).any():
            raise InputError(f"Its shape {number:.0f} is no list of {count} rising times.")
        return times


def _unpacked(text: bytes, number: int, count: int, version: tuple[int, int]) -> RealArray:
    """Decompress shape `number` to its `count` samples: the stored 1, 1, 2 gives four steps of 1, so 1, 2, 3, 4."""
    damaged = InputError(f"Its shape {number} does not hold the {count} samples that it states. It may be cut off.")
    try:
        stored = np.array(text.split(), float)
    except ValueError:
        raise damaged from None
    if not count or not (abs(stored) < 1e15).all():
        raise damaged
    if len(stored) == count and version >= _PLAIN_SINCE:
        return stored
    # Two equal steps are followed by the number of further ones.
    repeats, free = np.ones(len(stored)), 0
    for start in np.flatnonzero(stored[:-2] == stored[1:-1]).tolist():
        if start >= free:
            repeats[start : start + 3], free = (stored[start + 2] + 2, 0, 0), start + 3
    if repeats.sum() != count or (repeats < 0).any() or (repeats % 1).any():
        raise damaged
    return np.repeat(stored, repeats.astype(np.intp)).cumsum()
