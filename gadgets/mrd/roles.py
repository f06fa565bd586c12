"""Which readouts are imaging, which are iNAV, and which are neither."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from itertools import chain
from typing import Any

from gadgets.mrd.acquisition import (
    CALIBRATION,
    CALIBRATION_AND_IMAGING,
    CORRECTION,
    COUNTERS,
    DUMMY,
    HP_FEEDBACK,
    NAVIGATION,
    REAL_TIME_FEEDBACK,
    Acquisition,
)
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal

_AUXILIARY = DUMMY | HP_FEEDBACK | CORRECTION
_MARKERS: dict[str, Callable[[Any], bool]] = {
    "flag23": lambda head: bool(int(head["flags"]) & NAVIGATION),
    "flag28": lambda head: bool(int(head["flags"]) & REAL_TIME_FEEDBACK),
    "space": lambda head: bool(head["encoding_space_ref"]),
}
"""In order of preference."""
_LOOK_AHEAD_CHANGES = 6
_LOOK_AHEAD_READOUTS = 1024


class Role(Enum):
    IMAGING = "imaging"
    INAV = "inav"


def assign_roles(
    acquisitions: Iterable[Acquisition], inav_columns: int, inav_marker: str, left_out: Counter[str], journal: Journal
) -> Iterator[tuple[Role, Acquisition]]:
    """Label the imaging and iNAV readouts of a scan without its noise; count the rest in `left_out`.

    A navigator with fewer than `inav_columns` trajectory columns cannot give an image, so it is no iNAV.
    """
    marker = inav_marker.lower().replace(" ", "")
    is_marked = None if marker == "auto" else _parse_marker(marker)
    remaining = _usable(acquisitions, left_out)
    held = _look_ahead(remaining, is_marked)
    if is_marked is None:
        marker = _infer_marker(held, inav_columns)
        is_marked = _MARKERS.get(marker, lambda head: False)
        journal.infer("inav_marker", marker)
    unmarked = (each.head for each in held if not is_marked(each.head) and not _is_feedback(each.head))
    imaging_space = min((head["encoding_space_ref"] for head in unmarked), default=0)

    for acquisition in chain(held, remaining):
        head = acquisition.head
        if is_marked(head):
            if acquisition.trajectory.shape[1] >= inav_columns:
                yield Role.INAV, acquisition
            else:
                left_out["navigator without a full trajectory"] += 1
        elif _is_feedback(head):
            left_out["feedback, or navigator without a full trajectory"] += 1
        elif head["encoding_space_ref"] != imaging_space:
            left_out["another encoding space"] += 1
        else:
            yield Role.IMAGING, acquisition


def _usable(acquisitions: Iterable[Acquisition], left_out: Counter[str]) -> Iterator[Acquisition]:
    for acquisition in acquisitions:
        flags, kept = int(acquisition.head["flags"]), acquisition.kept
        if kept.stop - kept.start < 2 or not len(acquisition.data):
            left_out["empty or one sample"] += 1
        elif flags & _AUXILIARY or (flags & CALIBRATION and not flags & CALIBRATION_AND_IMAGING):
            left_out["dummy, calibration or correction"] += 1
        else:
            yield acquisition


def _is_feedback(head: Any) -> bool:
    return bool(int(head["flags"]) & (NAVIGATION | REAL_TIME_FEEDBACK))


def _look_ahead(acquisitions: Iterator[Acquisition], stated: Callable[[Any], bool] | None) -> list[Acquisition]:
    """Enough readouts to have seen each kind that a heartbeat holds."""
    held: list[Acquisition] = []
    markers = [stated] if stated else list(_MARKERS.values())
    changes, previous = -1, None
    for acquisition in acquisitions:
        held.append(acquisition)
        kind = [is_marked(acquisition.head) for is_marked in markers]
        changes, previous = changes + (kind != previous), kind
        if changes == _LOOK_AHEAD_CHANGES or len(held) == _LOOK_AHEAD_READOUTS:
            break
    return held


def _infer_marker(held: list[Acquisition], inav_columns: int) -> str:
    for name, is_marked in _MARKERS.items():
        marked = [each for each in held if is_marked(each.head)]
        if len(marked) < len(held) and any(each.trajectory.shape[1] >= inav_columns for each in marked):
            return name
    return "none"


def _parse_marker(marker: str) -> Callable[[Any], bool]:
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
