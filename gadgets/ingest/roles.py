"""Decide which readouts are imaging, which are the image navigator (iNAV), and which are neither.

Converters mark an iNAV in different ways: by one of several flags, by an encoding space of its own, or by a counter. A
marker is a test of a readout's header for one of these.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from enum import Enum
from functools import partial, reduce
from itertools import chain, groupby, pairwise
from operator import and_
from typing import Any, TypeAlias

import ismrmrd
import numpy as np

from gadgets.mrd.acquisition import COUNTERS, PHASE_CORRECTION, Acquisition, flag_mask
from gadgets.mrd.flags import FlagCount, non_imaging_flags
from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_Marker: TypeAlias = Callable[[Any], bool]

_NAVIGATORS = flag_mask(ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA)
_PERHAPS_NAVIGATORS = PHASE_CORRECTION | flag_mask(ismrmrd.ACQ_IS_HPFEEDBACK_DATA)
"""Flags 24 and 26 have other uses, but may mark an iNAV: Pulseq's label NAV leaves a Siemens scanner as flag 24."""
_SURFACE_COIL_CORRECTION = flag_mask(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)
"""Flag 29. Siemens' converter also sets it on ordinary readouts whose gain the scanner would correct."""
_LOOK_AHEAD_CHANGES = 6
"""The marker is inferred after this many changes between marked and unmarked readouts, which is three heartbeats."""
_LOOK_AHEAD_READOUTS = 1024
"""It is inferred at the latest after this many unflagged readouts: a judgement, far more than a heartbeat holds."""
_LOOK_AHEAD_WITH_FLAGGED = 16384
"""The same limit with flagged readouts counted too. It is a judgement that lets a prescan pass, and bounds memory."""


def _has_flag(mask: int, head: Any) -> bool:
    return bool(int(head["flags"]) & mask)


_MARKERS: dict[str, _Marker] = {
    **{f"flag{number}": partial(_has_flag, flag_mask(number)) for number in (23, 28)},
    "space": lambda head: bool(head["encoding_space_ref"]),
    **{f"flag{number}": partial(_has_flag, flag_mask(number)) for number in (24, 26)},
}
_SURE_MARKERS = "flag23", "flag28", "space"
_INFERRED_MARKERS = *_SURE_MARKERS, "flag24"
"""The markers that `inav_marker=auto` tries, in order of preference."""
_FLAT_SPREAD_RATIO = 0.01
"""A direction is not encoded if k-space spreads along it by under this fraction of the widest spread.

It is a judgement: far above rounding error, and far below the proportions of any real iNAV.
"""
MOST_PROJECTIONS = 3
"""A navigator of no more readouts gives one projection for each axis, and no image."""


class Role(Enum):
    IMAGING = "imaging"
    INAV = "inav"


class RoleAssigner:
    """Labels the imaging and iNAV readouts of a scan whose noise is removed, and counts the rest in `left_out`."""

    def __init__(
        self, columns: Mapping[Role, int], inav_marker: str, vendor: str, left_out: Counter[str], journal: Journal
    ) -> None:
        """`columns` says how many trajectory columns a readout of each role must carry; 0 if a file supplies them."""
        self._columns, self._vendor, self._left_out, self._journal = columns, vendor, left_out, journal
        marker = inav_marker.lower().replace(" ", "")
        self._stated = None if marker == AUTO else _parse_marker(marker)
        self._markers = [self._stated] if self._stated else [_MARKERS[name] for name in _SURE_MARKERS]
        self._flagged = FlagCount(left_out)
        self._ignored = 0

    def assign(self, acquisitions: Iterable[Acquisition]) -> Iterator[tuple[Role, Acquisition]]:
        """Yield each imaging or iNAV readout with its role, after reading ahead to infer what marks an iNAV."""
        remaining = iter(acquisitions)
        opening, held = self._look_ahead(remaining)
        self._ignored = self._ignored_flags(held)
        is_marked = self._stated or self._infer_marker(held, opening)
        # A flag that every iNAV readout has is part of their marking.
        shared = reduce(
            and_, (self._excluding_flags(each) for each in held if is_marked(each.head)), _PERHAPS_NAVIGATORS
        )
        plain = (each.head for each in held if not is_marked(each.head) and not self._excluding_flags(each))
        imaging_space = min((head["encoding_space_ref"] for head in plain), default=0)

        imaging, index = 0, -1
        for acquisition in chain(opening, remaining):
            marked = is_marked(acquisition.head)
            index += not marked
            if _is_empty(acquisition):
                self._left_out["empty or one sample"] += 1
            elif flags := self._excluding_flags(acquisition) & ~((_NAVIGATORS | shared) * marked):
                self._flagged.add(flags, not marked and self._has_trajectory_for(Role.IMAGING, acquisition))
            elif marked and self._has_trajectory_for(Role.INAV, acquisition):
                yield Role.INAV, acquisition
            elif marked:
                self._left_out["navigator without a full trajectory"] += 1
            elif acquisition.head["encoding_space_ref"] != imaging_space:
                self._left_out["another encoding space"] += 1
            else:
                imaging += 1
                yield Role.IMAGING, replace(acquisition, imaging_index=index)
        self._flagged.report(imaging, self._journal)

    def _has_trajectory_for(self, role: Role, readout: Acquisition) -> bool:
        return readout.trajectory.shape[1] >= self._columns[role]

    def _excluding_flags(self, readout: Acquisition) -> int:
        """Return the mask of the readout's flags that keep it out of the image."""
        flags = non_imaging_flags(readout)
        return flags & ~self._ignored if flags and self._has_trajectory_for(Role.IMAGING, readout) else flags

    def _look_ahead(self, acquisitions: Iterator[Acquisition]) -> tuple[list[Acquisition], list[Acquisition]]:
        """Read far enough to have seen each kind of readout that a heartbeat holds.

        Returns all that were read, and those of them that could be imaging or iNAV.
        """
        opening: list[Acquisition] = []
        held: list[Acquisition] = []
        changes, unflagged, previous = -1, 0, None
        for acquisition in acquisitions:
            opening.append(acquisition)
            flags = non_imaging_flags(acquisition) & ~_NAVIGATORS
            if _is_empty(acquisition) or flags & ~(_PERHAPS_NAVIGATORS | _SURFACE_COIL_CORRECTION):
                continue
            held.append(acquisition)
            kind = [is_marked(acquisition.head) for is_marked in self._markers]
            changes, previous = changes + (kind != previous), kind
            unflagged += not flags
            if (
                changes == _LOOK_AHEAD_CHANGES
                or unflagged == _LOOK_AHEAD_READOUTS
                or len(held) == _LOOK_AHEAD_WITH_FLAGGED
            ):
                break
        return opening, held

    def _ignored_flags(self, held: list[Acquisition]) -> int:
        """Return the mask of flag 29 if the scan is from Siemens or all its imaging has that flag, and otherwise 0."""
        markers: list[_Marker] = [*self._markers, partial(_has_flag, _PERHAPS_NAVIGATORS)]
        plain = [each for each in held if not any(is_marked(each.head) for is_marked in markers)]
        flagged = [each for each in plain if each.has_flag(_SURFACE_COIL_CORRECTION)]
        if self._vendor != "Siemens" and not 0 < len(flagged) == len(plain):
            return 0
        if flagged:
            self._journal.infer("flags_ignored", [ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA])
        if 0 < len(flagged) < len(plain):
            self._journal.warn(
                Code.FLAG_29_KEPT,
                "Some readouts have flag 29 and are kept, since Siemens' converter gives it to ordinary ones. Their "
                "gain may differ. If they are a prescan, leave them out with skip_readouts.",
            )
        return _SURFACE_COIL_CORRECTION

    def _infer_marker(self, held: list[Acquisition], opening: list[Acquisition]) -> _Marker:
        """Return the first of `_INFERRED_MARKERS` that finds iNAVs, or a marker that matches nothing."""
        name = next((name for name in _INFERRED_MARKERS if self._marks_inavs(name, held, opening)), "none")
        self._journal.infer("inav_marker", name)
        return _MARKERS.get(name, lambda head: False)

    def _marks_inavs(self, name: str, held: list[Acquisition], opening: list[Acquisition]) -> bool:
        """Whether the marker `name` picks out readouts that make an image and can be told from the imaging."""
        is_marked, own = _MARKERS[name], flag_mask(int(name.removeprefix("flag"))) if name.startswith("flag") else 0
        usable = [each for each in held if not self._excluding_flags(each) & ~(_NAVIGATORS | own)]
        marked = [each for each in usable if is_marked(each.head)]
        full = [each for each in marked if self._has_trajectory_for(Role.INAV, each)]
        if not full:
            return False
        needed, paths = self._columns[Role.INAV], [each.trajectory for each in full]
        if needed and _is_line_or_plane(np.concatenate([path[:, :needed] for path in paths])):
            if not own & _PERHAPS_NAVIGATORS:
                self._journal.warn(
                    Code.NAVIGATOR_UNUSED, "The navigator gives only a projection or a slice, and is left out."
                )
            return False
        runs = [list(run) for is_inav, run in groupby(opening, lambda each: is_marked(each.head)) if is_inav]
        if not own & _PERHAPS_NAVIGATORS:  # If flags cost all of the imaging, the iNAVs must not take its place.
            return len(marked) < len(usable) or len(runs) > 2
        # Flag 24 has other uses, so the readouts must also come again as an iNAV does, and make an image.
        spanned = np.any([path[:, :needed].any(axis=0) for path in paths], axis=0)
        again = any(np.array_equal(one[-1].trajectory, other[-1].trajectory) for one, other in pairwise(runs))
        return again and max(map(len, runs)) > MOST_PROJECTIONS and bool(spanned.all())


def _is_line_or_plane(points: RealArray) -> bool:
    """Whether the k-space `points` [sample, axis] spread along some directions, but not along all."""
    sizes = np.linalg.eigvalsh(
        np.cov(np.nan_to_num(points, posinf=0, neginf=0).T, bias=True).reshape(points.shape[1], -1)
    )
    return bool(sizes[0] < _FLAT_SPREAD_RATIO**2 * sizes[-1])


def _is_empty(readout: Acquisition) -> bool:
    return readout.kept_count < 2 or not len(readout.data)


def _parse_marker(marker: str) -> _Marker:
    """Return the test for a value of `inav_marker`, such as `flag23`, `space` or `set=1`. Raises InputError."""
    if marker in _MARKERS:
        return _MARKERS[marker]
    if match := re.fullmatch(r"(\w+)=(-?[0-9]{1,10})", marker):
        name, value = match[1], int(match[2])
        if name == "space":
            return lambda head: int(head["encoding_space_ref"]) == value
        if name in COUNTERS:
            return lambda head: int(head["idx"][name]) == value
        if re.fullmatch("user[0-7]", name):
            return lambda head: int(head["idx"]["user"][int(name[-1])]) == value
        if re.fullmatch("user_int[0-7]", name):
            return lambda head: int(head["user_int"][int(name[-1])]) == value
    raise InputError(
        f"Setting inav_marker cannot be {marker!r:.60}: give auto, {', '.join(_MARKERS)}, or a counter and its value, "
        f"as in set=1. The counters are space, {', '.join(COUNTERS)}, user0 to user7 and user_int0 to user_int7."
    )
