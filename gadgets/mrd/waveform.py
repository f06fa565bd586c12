"""One packet of a physiological waveform, as HDF5 files and the wire both deliver it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ismrmrd.hdf5 import waveform_header_dtype

from nrmc_core.arrays import IntArray

WAVEFORM_HEAD_DTYPE: np.dtype[np.void] = waveform_header_dtype
"""With its padding, as it travels."""
USUAL_IDS = {"belt": 2, "pilot_tone": 1025}
"""MRD's respiratory waveform, and the one that pylottone writes."""


@dataclass(frozen=True, slots=True)
class Waveform:
    head: Any
    """One record of `WAVEFORM_HEAD_DTYPE`."""
    data: IntArray
    """[channel, sample] uint32."""

    @staticmethod
    def from_flat(head: Any, data: IntArray) -> "Waveform":
        """Raises ValueError if the `data` do not match `head`."""
        return Waveform(head, data.reshape(int(head["channels"]), int(head["number_of_samples"])))
