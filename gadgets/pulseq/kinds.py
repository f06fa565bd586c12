"""What each readout of a sequence is for, by its labels where it has them and by its k-space otherwise."""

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

RESIDUE = 5e-3
"""Of the reach. Less than this is what rounding leaves of a gradient's area."""
ALL_PARTS = "all"

_RECURRING, _COARSER = 3, 0.8
_OBLIQUE = 0.2
_PARTS_LISTED = 6


class Kind(IntEnum):
    NOISE = 0
    IMAGING = 1
    INAV = 2
    NAVIGATOR = 3
    """One that gives no image."""
    CALIBRATION = 4
    OTHER_PART = 5


def readout_kinds(sequence: Sequence, options: InputOptions, journal: Journal) -> IntArray:
    """[readout] of `Kind`. Raises InputError unless one part of the sequence makes an image."""
    outline, kinds = sequence.outline_per_m, np.full(len(sequence), Kind.IMAGING)
    kinds[_flag(sequence, "REF") & ~_flag(sequence, "IMA")] = Kind.CALIBRATION
    kinds[np.ptp(outline, axis=1).max(axis=1) < 0.01] = Kind.NAVIGATOR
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
    axes = encoded_axes(outline[kinds == Kind.IMAGING])
    # Projections and crossed planes have little that lies off every axis. They may come with an iNAV.
    oblique = (abs(outline[..., axes]) > RESIDUE * abs(outline[navigators]).max(initial=0)).all(axis=2).mean(axis=1)
    inav = navigators & (np.bincount(form, navigators * (oblique - _OBLIQUE)) > 0)[form]
    if inav.sum() > MOST_PROJECTIONS * _runs(inav) > MOST_PROJECTIONS:
        kinds[inav] = Kind.INAV
    return kinds


def encoded_axes(outline_per_m: RealArray) -> Mask:
    """[3] whether k changes along each."""
    spans = np.ptp(outline_per_m, axis=(0, 1))
    return np.asarray(spans > RESIDUE * spans.max())


def _flag(sequence: Sequence, label: str) -> Mask:
    return sequence.label(label).astype(bool)


def _runs(members: Mask) -> int:
    return int((np.diff(members, prepend=False) & members).sum())


def _marked(sequence: Sequence, marker: str) -> Mask:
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
    """Coarse readouts that come far more often than the others, and in most runs of their like: unlike averages."""
    found, outline = np.zeros(len(candidates), bool), outline_per_m[candidates]
    if len(outline):
        _, path = unique_rows(*np.rint(outline[:, ::4] + 0.1234).reshape(len(outline), -1).T)  # Off round numbers.
        counts, reach = np.bincount(path), np.linalg.norm(outline, axis=2).max(axis=1)
        farthest = reach >= _COARSER * reach.max()
        often = counts[path] >= _RECURRING * np.median(counts[np.unique(path[farthest])])
        often &= ~farthest
        runs = _runs(often)
        found[candidates] = often & (runs >= _RECURRING) & (2 * counts[path] > runs)
    return found


def _other_parts(sequence: Sequence, form: IntArray, imaging: Mask, chosen: str, journal: Journal) -> Mask:
    """A part has one dwell time. Parallel lines of one length, as of a prescan, are a part of their own."""
    is_lines = np.zeros(len(sequence), bool)
    for members in (imaging & (form == each) for each in np.unique(form[imaging])):
        is_lines[members] = members.sum() > MOST_PROJECTIONS and _are_parallel(sequence.outline_per_m[members])
    _, part = unique_rows(sequence.dwell_s, is_lines * sequence.samples)
    firsts = np.flatnonzero(imaging)[np.sort(np.unique(part[imaging], return_index=True)[1])]
    names = [
        f"{number}: {np.count_nonzero(imaging & (part == part[first]))} {'Cartesian ' * int(is_lines[first])}readouts "
        f"of {sequence.samples[first]} samples at {sequence.dwell_s[first] * 1e6:.4g} us"
        for number, first in enumerate(firsts[:_PARTS_LISTED], start=1)
    ]
    parts = "; ".join(names) + "; and more" * (len(firsts) > _PARTS_LISTED)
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


def _are_parallel(outline_per_m: RealArray) -> bool:
    steps = (outline_per_m - outline_per_m[:, :1]).reshape(-1, 3).astype(float)
    _, second, first = np.linalg.eigvalsh(steps.T @ steps)
    return bool(second < RESIDUE**2 * first)
