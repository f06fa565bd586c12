"""Recordings of the breathing as MRD waveforms."""

from collections.abc import Iterator

import numpy as np

from gadgets.mrd.waveform import USUAL_IDS, WAVEFORM_HEAD_DTYPE, Waveform
from nrmc_core.data.scan import Recording
from nrmc_core.settings import Settings

_PACKET_SAMPLES = 50
_FULL_SCALE = {"belt": 2**12 - 1, "pilot_tone": 2**32 - 1}
"""As Siemens' converter and pylottone have them."""
_GAP = 3
"""In sample times. No packet spans a longer one."""


def as_waveforms(recording: Recording, zero_stamp: float) -> Iterator[Waveform]:
    """Evenly sampled and scaled to whole numbers. Its time 0 has the `zero_stamp`. A file's recording gives none."""
    if recording.kind not in USUAL_IDS:
        return
    times_s, values = np.asarray(recording.times_s, float), np.asarray(recording.values, float)
    step_s = float(np.median(np.diff(times_s)))
    levels = (values - values.min()) / (np.ptp(values) or 1) * _FULL_SCALE[recording.kind]
    for unbroken_s in np.split(times_s, np.flatnonzero(np.diff(times_s) > _GAP * step_s) + 1):
        even_s = np.arange(unbroken_s[0], unbroken_s[-1] + step_s / 2, step_s)
        for packet_s in np.split(even_s, range(_PACKET_SAMPLES, len(even_s), _PACKET_SAMPLES)):
            head = np.zeros(1, WAVEFORM_HEAD_DTYPE)[0]
            head["version"], head["waveform_id"] = 1, USUAL_IDS[recording.kind]
            head["channels"], head["number_of_samples"], head["sample_time_us"] = 1, len(packet_s), step_s * 1e6
            head["time_stamp"] = round(zero_stamp + packet_s[0] * 1000 / Settings.tick_ms) % 2**32
            yield Waveform(head, np.rint(np.interp(packet_s, times_s, levels)).astype(np.uint32)[None])
