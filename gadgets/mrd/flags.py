"""The flags that keep a readout out of the image, and a count of the readouts that each of them excludes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import ismrmrd

from gadgets.mrd.acquisition import CALIBRATION, CALIBRATION_AND_IMAGING, NOISE, Acquisition, flag_mask
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_NON_IMAGING = {
    ismrmrd.ACQ_IS_NOISE_MEASUREMENT: "noise",
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA: "dummy scan",
    ismrmrd.ACQ_IS_PARALLEL_CALIBRATION: "calibration only",
    ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE: "phase stabilisation reference",
    ismrmrd.ACQ_IS_PHASE_STABILIZATION: "phase stabilisation",
    ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA: "surface coil correction",
    ismrmrd.ACQ_IS_PHASECORR_DATA: "phase correction",
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA: "HP feedback",
    ismrmrd.ACQ_IS_NAVIGATION_DATA: "navigation",
    ismrmrd.ACQ_IS_RTFEEDBACK_DATA: "real-time feedback",
}
"""The name of each such flag. A readout that has several is counted under the first in this order."""
_MASK = flag_mask(*_NON_IMAGING)
_INAV_FLAGS = {23, 24, 26, 28}
"""The flags that some converter uses for navigators."""
_MOST_LOST_SHARE = 0.1
"""Flags may exclude this share of the readouts that look like imaging before a warning is given.

It is a judgement that lets a few dummy or calibration readouts pass in silence.
"""


def non_imaging_flags(readout: Acquisition) -> int:
    """Return the mask of the readout's flags that keep it out of the image. Calibration with imaging is imaging."""
    flags = int(readout.head["flags"])
    return flags & _MASK & ~(CALIBRATION if flags & CALIBRATION_AND_IMAGING else 0)


def without_flags(acquisitions: Iterable[Acquisition], ignore_flags: str, attached: bool) -> Iterable[Acquisition]:
    """Clear the flags that the setting `ignore_flags` lists from every readout. Raises InputError for a bad list.

    If the scan's trajectories are `attached`, a noise readout that has none is true noise, and keeps its noise flag.
    """
    words = re.findall(r"[^,;\s]+", ignore_flags)
    if not all(re.fullmatch("[0-9]{1,2}", word) and 1 <= int(word) <= 64 for word in words):
        raise InputError(
            f"Setting ignore_flags cannot be {ignore_flags!r:.60}: give numbers from 1 to 64, as in 20,27."
        )
    return _cleared(acquisitions, flag_mask(*set(map(int, words))), attached) if words else acquisitions


def _cleared(acquisitions: Iterable[Acquisition], mask: int, attached: bool) -> Iterator[Acquisition]:
    for acquisition in acquisitions:
        head = acquisition.head.copy()
        true_noise = NOISE * (attached and not acquisition.trajectory.any())
        head["flags"] = int(head["flags"]) & (~mask | true_noise)
        yield replace(acquisition, head=head)


class FlagCount:
    """Counts the readouts that flags exclude, both for its own report and in `left_out`."""

    def __init__(self, left_out: Counter[str]) -> None:
        self._left_out = left_out
        self._all: Counter[int] = Counter()
        self._like_imaging: Counter[int] = Counter()

    def add(self, flags: int, could_be_imaging: bool) -> None:
        number = _first_flag(flags)
        self._left_out[_named(number)] += 1
        self._all[number] += 1
        self._like_imaging[number] += could_be_imaging

    def report(self, imaging: int, journal: Journal) -> None:
        """Warn if flags excluded many readouts, given that `imaging` were kept. Raises InputError if none was kept."""
        lost = +self._like_imaging if imaging else +self._like_imaging or self._all
        if lost.total() <= _MOST_LOST_SHARE * (imaging + lost.total()):
            return
        counts = " and ".join(f"{count} have {_named(number)}" for number, count in lost.most_common())
        numbers = ",".join(str(number) for number, _ in lost.most_common())
        remedy = f"If they belong to the image, --set ignore_flags={numbers}."
        remedy += " If they are iNAVs, set inav_marker." * bool(set(lost) & _INAV_FLAGS)
        if not imaging:
            raise InputError(f"The scan has no imaging readouts: {counts}, and are left out. {remedy}")
        journal.warn(Code.READOUTS_FLAGGED, f"Beside {imaging} imaging readouts, {counts}, and are left out. {remedy}")


def named_flag(flags: int) -> str:
    """Return the name under which a readout with these `flags` is counted, such as "flag 27 (dummy scan)"."""
    return _named(_first_flag(flags))


def _first_flag(flags: int) -> int:
    return next(number for number in _NON_IMAGING if flags & flag_mask(number))


def _named(number: int) -> str:
    return f"flag {number} ({_NON_IMAGING[number]})"
