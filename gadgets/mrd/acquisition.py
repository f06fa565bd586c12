"""One readout (an MRD acquisition), as both HDF5 files and the network deliver it, and the masks of its flags."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype, encoding_counters_dtype

from nrmc_core.arrays import ComplexArray, RealArray

HEAD_DTYPE: np.dtype[np.void] = acquisition_header_dtype
"""The layout of an acquisition's header, without padding."""
COUNTERS = tuple(name for name in encoding_counters_dtype.names if name != "user")
LINE, PARTITION = "kspace_encode_step_1", "kspace_encode_step_2"
LABEL_COUNTERS = {"echo": "contrast", "set": "set", "repetition": "repetition", "cardiac_phase": "phase"}
"""The counter that holds each of a readout's labels, in the order in which `Readouts` has them."""
DAY_MS = 86_400_000
"""Many scanners count their time stamps from midnight, and so start again after this."""


def flag_mask(*numbers: int) -> int:
    """Return the bit mask of these flags, which ISMRMRD numbers from 1."""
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
    """Raised after the last whole readout of a stream that broke off. The readouts before it can still be used."""


class InBeat(NamedTuple):
    """A readout's place among the heartbeats, as its Pulseq file gives it."""

    beat: int
    time_s: float
    """The time since the beat's first readout."""
    inav_readouts: int
    """The number of iNAV readouts in that beat."""


@dataclass(slots=True)
class Acquisition:
    """One readout. Its arrays may be read-only views of a larger buffer; the fields after them are filled in later."""

    head: Any
    """One record of `HEAD_DTYPE`, read as `head["flags"]` or `head["idx"]["slice"]`."""
    trajectory: RealArray
    """[sample, dimension] float32 as the scan gave it: columns (read, phase, slice, ...), or no columns."""
    data: ComplexArray
    """[coil, sample] complex64."""
    time_in_beat_s: float | None = None
    """The time since the first readout of its heartbeat, once that is known."""
    imaging_index: int = 0
    """For an imaging readout, the number of readouts before it. Flagged ones count, but noise and iNAVs do not."""
    in_beat: InBeat | None = None
    """Its heartbeat according to a Pulseq file. If None, heartbeats are told apart by the time stamps."""
    planned_s: float | None = None
    """Its time according to a Pulseq file, not counting waits for triggers."""
    run: int | None = None
    """In a continuous scan, the number of pauses before it. The readouts between two pauses come in several blocks."""

    @staticmethod
    def from_flat(head: Any, trajectory: RealArray, data: ComplexArray) -> "Acquisition":
        """Make a readout from flat float32 arrays, without copying. Raises ValueError if they do not match `head`."""
        samples = int(head["number_of_samples"])
        return Acquisition(
            head,
            trajectory.reshape(samples, int(head["trajectory_dimensions"])),
            data.view(np.complex64).reshape(int(head["active_channels"]), samples),
        )

    @property
    def kept(self) -> slice:
        """The samples that are left after `discard_pre` and `discard_post`."""
        start = int(self.head["discard_pre"])
        return slice(start, max(start, self.data.shape[1] - int(self.head["discard_post"])))

    @property
    def kept_count(self) -> int:
        kept = self.kept
        return int(kept.stop - kept.start)

    def has_flag(self, mask: int) -> bool:
        """Whether the readout has any of the flags in `mask`."""
        return bool(int(self.head["flags"]) & mask)
