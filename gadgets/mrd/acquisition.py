"""One readout, as HDF5 files and the wire both deliver it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nrmc_core.scan import Array

COUNTERS = (
    "kspace_encode_step_1", "kspace_encode_step_2", "average", "slice", "contrast", "phase", "repetition", "set",
    "segment",
)  # fmt: skip

HEAD_DTYPE = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("scan_counter", "<u4"),
        ("acquisition_time_stamp", "<u4"),
        ("physiology_time_stamp", "<u4", (3,)),
        ("number_of_samples", "<u2"),
        ("available_channels", "<u2"),
        ("active_channels", "<u2"),
        ("channel_mask", "<u8", (16,)),
        ("discard_pre", "<u2"),
        ("discard_post", "<u2"),
        ("center_sample", "<u2"),
        ("encoding_space_ref", "<u2"),
        ("trajectory_dimensions", "<u2"),
        ("sample_time_us", "<f4"),
        ("position", "<f4", (3,)),
        ("read_dir", "<f4", (3,)),
        ("phase_dir", "<f4", (3,)),
        ("slice_dir", "<f4", (3,)),
        ("patient_table_position", "<f4", (3,)),
        ("idx", [*((name, "<u2") for name in COUNTERS), ("user", "<u2", (8,))]),
        ("user_int", "<i4", (8,)),
        ("user_float", "<f4", (8,)),
    ]
)
"""The packed 340-byte acquisition header."""


def flag_mask(*numbers: int) -> int:
    """The bits of these flags, which ISMRMRD numbers from 1."""
    return sum(1 << (number - 1) for number in numbers)


NOISE = flag_mask(19)
CALIBRATION = flag_mask(20)
CALIBRATION_AND_IMAGING = flag_mask(21)
NAVIGATION = flag_mask(23)
LAST_IN_MEASUREMENT = flag_mask(25)
HP_FEEDBACK = flag_mask(26)
DUMMY = flag_mask(27)
REAL_TIME_FEEDBACK = flag_mask(28)
CORRECTION = flag_mask(24, 29, 30, 31)
"""Phase correction, surface coil correction and phase stabilisation."""
COMPRESSED = flag_mask(53, 54)


@dataclass(slots=True)
class Acquisition:
    """The arrays may be read-only views of a larger buffer."""

    head: Any
    """One record of `HEAD_DTYPE`, read as `head["flags"]` or `head["idx"]["slice"]`."""
    trajectory: Array
    """[sample, dimension] float32 as the scan gave it: columns (read, phase, slice, ...), or no columns."""
    data: Array
    """[coil, sample] complex64."""

    @staticmethod
    def from_flat(head: Any, trajectory: Array, data: Array) -> "Acquisition":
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
