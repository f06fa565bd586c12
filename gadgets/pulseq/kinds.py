"""Decide what each readout of a sequence is for, by its labels where it has them and otherwise by its k-space."""

import re
from enum import IntEnum

import numpy as np

from gadgets.ingest.roles import MOST_PROJECTIONS
from gadgets.pulseq.extensions import COUNTER_OF_LABEL
from gadgets.pulseq.rows import unique_rows
from gadgets.pulseq.sequence import Sequence
from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

ROUNDING_FRACTION = 5e-3
"""A change of k under this fraction of the trajectory's reach is put down to rounding of the gradients' areas.

It is a judgement. It must lie below the distance between neighbouring lines, or those would be taken for echoes.
"""
ALL_PARTS = "all"

_LEAST_SWEEP_PER_M = 0.01
"""A readout in which k changes by less has no readout gradient. This much would resolve only 100 m."""
_FEWEST_RECURRENCES = 3
"""An unlabelled navigator must be played this many times as often as the imaging's readouts, in this many runs.

It is a judgement, above the 2 of a centre of k-space that is merely acquired twice.
"""
_COARSE_REACH = 0.8
"""A readout is coarse if it reaches under this fraction of the furthest.

It is a judgement, between the imaging's 1 and the 0.27 of the paper's iNAV (1.2 mm over 4.4 mm).
"""
_LEAST_OFF_AXIS_FRACTION = 0.2
"""The fraction of an iNAV's points that must lie off every axis.

It is a judgement, between the 0 of projections along the axes and the nearly 1 of cones or spirals.
"""
_PARTS_LISTED = 6


class Kind(IntEnum):
    """What a readout is for. `OTHER_PART` is imaging that the setting `sequence_part` leaves out, such as a prescan."""

    NOISE = 0
    IMAGING = 1
    INAV = 2
    NAVIGATOR = 3
    """A navigator that gives no image, such as a projection or an FID."""
    CALIBRATION = 4
    OTHER_PART = 5


def readout_kinds(sequence: Sequence, options: InputOptions, journal: Journal) -> IntArray:
    """Return the `Kind` [readout] of each. Raises InputError unless it is clear which readouts make the image."""
    outline, kinds = sequence.outline_per_m, np.full(len(sequence), Kind.IMAGING)
    kinds[_flag(sequence, "REF") & ~_flag(sequence, "IMA")] = Kind.CALIBRATION
    kinds[np.ptp(outline, axis=1).max(axis=1) < _LEAST_SWEEP_PER_M] = Kind.NAVIGATOR
    kinds[_flag(sequence, "NOISE") | (sequence.echoes.pulse == 0)] = Kind.NOISE
    marker, candidates = options.inav_marker.lower().replace(" ", ""), kinds == Kind.IMAGING
    navigators = candidates & _marked(sequence, marker)
    if marker == AUTO and not navigators.any() and (navigators := _recurring(outline, candidates)).any():
        journal.infer("sequence_navigators", "coarse readouts that recur; inav_marker=none keeps them in the image")
    kinds[navigators] = Kind.NAVIGATOR
    if not (kinds == Kind.IMAGING).any():
        raise InputError(
            "The sequence has no imaging readouts: none follows an excitation, runs through k-space, and lacks the "
            "labels NOISE, NAV and REF."
        )
    _, form = unique_rows(sequence.samples, sequence.dwell_s)
    kinds[_other_parts(sequence, form, kinds == Kind.IMAGING, options.sequence_part.lower(), journal)] = Kind.OTHER_PART
    kinds[_image_navigators(outline, navigators, form, encoded_axes(outline[kinds == Kind.IMAGING]))] = Kind.INAV
    return kinds


def _image_navigators(outline: RealArray, navigators: Mask, form: IntArray, axes: Mask) -> Mask:
    """Mark [readout] those `navigators` that make an image along all of the imaging's encoded `axes`.

    Projections and crossed planes, which may be played beside an iNAV, have few samples that lie off every axis.
    Readouts of one `form` (length and dwell time) are judged together. An iNAV must also be played at least twice,
    with more readouts each time than there are axes to project on.
    """
    oblique = (
        (abs(outline[..., axes]) > ROUNDING_FRACTION * abs(outline[navigators]).max(initial=0)).all(axis=2).mean(axis=1)
    )
    inav = navigators & (np.bincount(form, navigators * (oblique - _LEAST_OFF_AXIS_FRACTION)) > 0)[form]
    return inav if inav.sum() > MOST_PROJECTIONS * _count_runs(inav) > MOST_PROJECTIONS else np.zeros_like(inav)


def encoded_axes(outline_per_m: RealArray) -> Mask:
    """Return for each of the three axes whether k changes along it in `outline_per_m` [readout, point, 3]."""
    spans = np.ptp(outline_per_m, axis=(0, 1))
    return np.asarray(spans > ROUNDING_FRACTION * spans.max())


def _flag(sequence: Sequence, label: str) -> Mask:
    return sequence.label(label).astype(bool)


def _count_runs(members: Mask) -> int:
    """Count the unbroken runs of True."""
    return int((np.diff(members, prepend=False) & members).sum())


def _marked(sequence: Sequence, marker: str) -> Mask:
    """Mark [readout] the navigators by the label NAV, or by the label that `inav_marker` names, as in `set=1`."""
    if marker in (AUTO, "none") or marker.startswith("flag"):
        return _flag(sequence, "NAV")
    for label, counter in COUNTER_OF_LABEL.items():
        match = re.fullmatch(f"{counter}=([0-9]{{1,9}})", marker)
        if match and (marked := np.asarray(sequence.label(label) == int(match[1]))).any():
            return marked
    raise InputError(
        f"Setting inav_marker is {marker!r:.60}, and no label of the sequence says so. Give auto, none, or a counter "
        "that it sets, as in set=1."
    )


def _recurring(outline_per_m: RealArray, candidates: Mask) -> Mask:
    """Mark [readout] the `candidates` that look like an unlabelled navigator.

    They are coarse, are played far more often than the readouts that reach furthest, and come in most of the runs of
    such readouts. The last condition tells them from averages, each of which is repeated in one place only.
    """
    found, outline = np.zeros(len(candidates), bool), outline_per_m[candidates]
    if len(outline):
        # The odd offset keeps round values of k away from the boundaries at which rounding could split them.
        _, path = unique_rows(*np.rint(outline[:, ::4] + 0.1234).reshape(len(outline), -1).T)
        counts, reach = np.bincount(path), np.linalg.norm(outline, axis=2).max(axis=1)
        farthest = reach >= _COARSE_REACH * reach.max()
        often = counts[path] >= _FEWEST_RECURRENCES * np.median(counts[np.unique(path[farthest])])
        often &= ~farthest
        runs = _count_runs(often)
        found[candidates] = often & (runs >= _FEWEST_RECURRENCES) & (2 * counts[path] > runs)
    return found


def _other_parts(sequence: Sequence, form: IntArray, imaging: Mask, chosen: str, journal: Journal) -> Mask:
    """Mark [readout] the `imaging` that is left out because it belongs to another part of the sequence.

    Each dwell time makes a part, and so do parallel lines of one length, as in a Cartesian prescan. `chosen` is the
    setting `sequence_part`. On `auto`, the one part that is not Cartesian makes the image; if there is no such single
    part among several, InputError is raised.
    """
    is_lines = np.zeros(len(sequence), bool)
    for members in (imaging & (form == each) for each in np.unique(form[imaging])):
        is_lines[members] = members.sum() > MOST_PROJECTIONS and _are_parallel(sequence.outline_per_m[members])
    _, part = unique_rows(sequence.dwell_s, is_lines * sequence.samples)
    firsts = np.flatnonzero(imaging)[np.sort(np.unique(part[imaging], return_index=True)[1])]
    parts = _describe_parts(sequence, part, firsts, imaging, is_lines)
    likely = np.flatnonzero(~is_lines[firsts] | (len(firsts) == 1))
    if chosen != AUTO:
        numbers = [str(number) for number in range(1, len(firsts) + 1)]
        wanted = numbers if chosen == ALL_PARTS else re.split(r"[,;\s]+", chosen)
        if not set(wanted) <= set(numbers):
            raise InputError(
                f"Setting sequence_part cannot be {chosen!r:.60}: give auto, all or some of these. {parts}."
            )
        return imaging & ~np.isin(part, part[firsts[np.isin(numbers, wanted)]])
    if len(likely) != 1:
        raise InputError(
            f"The sequence mixes several kinds of readout, and a scan makes one image. {parts}. Name those of the "
            "image with --set sequence_part=1, 1,2 or all; or, if one is the iNAV, give it the label NAV."
        )
    if len(firsts) > 1:
        journal.infer("sequence_part", likely[0] + 1)
        journal.warn(
            Code.SEQUENCE_PART_ASSUMED,
            f"The sequence has several parts. {parts}. Part {likely[0] + 1} makes the image, and the rest are left "
            "out as prescans. Confirm or change that with sequence_part.",
        )
    return np.asarray(imaging & (part != part[firsts[likely[0]]]))


def _describe_parts(sequence: Sequence, part: IntArray, firsts: IntArray, imaging: Mask, is_lines: Mask) -> str:
    """List the parts for a message. `firsts` holds the first readout of each, and the other arrays are [readout]."""
    names = [
        f"{number}: {np.count_nonzero(imaging & (part == part[first]))} {'Cartesian ' * int(is_lines[first])}readouts "
        f"of {sequence.samples[first]} samples at {sequence.dwell_s[first] * 1e6:.4g} us"
        for number, first in enumerate(firsts[:_PARTS_LISTED], start=1)
    ]
    return "; ".join(names) + "; and more" * (len(firsts) > _PARTS_LISTED)


def _are_parallel(outline_per_m: RealArray) -> bool:
    """Whether all these readouts are straight lines in one direction, so that their steps have one principal axis."""
    steps = (outline_per_m - outline_per_m[:, :1]).reshape(-1, 3).astype(float)
    _, second, first = np.linalg.eigvalsh(steps.T @ steps)
    return bool(second < ROUNDING_FRACTION**2 * first)
