"""One readout, as HDF5 files and the wire both deliver it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype, encoding_counters_dtype

from nrmc_core.arrays import ComplexArray, RealArray

HEAD_DTYPE: np.dtype[np.void] = acquisition_header_dtype
"""The packed acquisition header."""
COUNTERS = tuple(name for name in encoding_counters_dtype.names if name != "user")
LINE, PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"
LABEL_COUNTERS = {"echo": "contrast", "set": "set", "repetition": "repetition", "cardiac_phase": "phase"}
"""The counter that holds each of a readout's labels, in the order in which `Readouts` has them."""


def flag_mask(*numbers: int) -> int:
    """The bits of these flags, which ISMRMRD numbers from 1."""
    return sum(1 << (number - 1) for number in numbers)


NOISE = flag_mask(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
CALIBRATION = flag_mask(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
CALIBRATION_AND_IMAGING = flag_mask(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
REVERSED = flag_mask(ismrmrd.ACQ_IS_REVERSE)
NAVIGATION = flag_mask(ismrmrd.ACQ_IS_NAVIGATION_DATA)
PHASE_CORRECTION = flag_mask(ismrmrd.ACQ_IS_PHASECORR_DATA)
LAST_IN_MEASUREMENT = flag_mask(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
DUMMY = flag_mask(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
COMPRESSED = flag_mask(ismrmrd.ACQ_COMPRESSION1, ismrmrd.ACQ_COMPRESSION2)


class CutOff(Exception):
    """Ends a scan's readouts where their stream broke off. All that came before it are whole."""


class InBeat(NamedTuple):
    """Where its sequence puts a readout."""

    beat: int
    time_s: float
    """After the beat's first readout."""
    inav_readouts: int
    """In that beat."""


@dataclass(slots=True)
class Acquisition:
    """The arrays may be read-only views of a larger buffer."""

    head: Any
    """One record of `HEAD_DTYPE`, read as `head["flags"]` or `head["idx"]["slice"]`."""
    trajectory: RealArray
    """[sample, dimension] float32 as the scan gave it: columns (read, phase, slice, ...), or no columns."""
    data: ComplexArray
    """[coil, sample] complex64."""
    time_in_beat_s: float | None = None
    """After the first readout of its heartbeat, once that is known."""
    imaging_index: int = 0
    """Of an imaging readout: how many came before it, flagged ones included, but neither noise nor iNAVs."""
    in_beat: InBeat | None = None
    """Without it, heartbeats are told apart by the time stamps."""
    planned_s: float | None = None
    """When its sequence plays it, if no trigger is waited for."""
    run: int | None = None
    """In a continuous scan, the pauses before it. The readouts between two come in several blocks."""

    @staticmethod
    def from_flat(head: Any, trajectory: RealArray, data: ComplexArray) -> "Acquisition":
        """From flat float32 arrays as stored, without copying. Raises ValueError if they do not match `head`."""
        samples = int(head["number_of_samples"])
        return Acquisition(
            head,
            trajectory.reshape(samples, int(head["trajectory_dimensions"])),
            data.view(np.complex64).reshape(int(head["active_channels"]), samples),
        )

    @property
    def kept(self) -> slice:
        """The samples left by `discard_pre` and `discard_post`."""
        start = int(self.head["discard_pre"])
        return slice(start, max(start, self.data.shape[1] - int(self.head["discard_post"])))

    @property
    def kept_count(self) -> int:
        kept = self.kept
        return int(kept.stop - kept.start)

    def has_flag(self, mask: int) -> bool:
        """Any of those in `mask`."""
        return bool(int(self.head["flags"]) & mask)
