"""Whether readouts really begin where their trajectory says, or at the centre of k-space.

Readouts that are said to begin off the centre leave a hole there, and the shell around it suits almost any delay.
"""

import math

import numpy as np

from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.sequence.response import samples_past_centre

LEAD_SAMPLES = 0.05, 4.0
"""The range of the leads that count. A smaller one changes nothing, and a spoke from the edge has a far larger one."""
LEAST_HOLE_CELLS = 0.5
"""Nearer the centre than this, in cycles per field of view, all samples are much alike."""
ALIKE = 0.05
"""First samples are one point if they spread by under this share of the spread of those that lie twice as far out.
Around a true hole that share is a quarter or more, since the spread grows at most with the radius squared."""


def lead_us(readouts: Readouts) -> float:
    """The time by which the stated trajectory has passed the centre at its first sample; 0 if it is not near."""
    if readouts.sample_times_s is None or not (samples := _lead_samples(readouts)):
        return 0.0
    start = readouts.first_samples[readouts.lengths > 1][0]
    return 1e6 * samples * float(readouts.sample_times_s[start + 1] - readouts.sample_times_s[start])


def begins_at_centre(readouts: Readouts, grid: Grid) -> bool:
    """Whether the coils share the signal alike in all first samples, although their stated places lie apart."""
    later = math.ceil(abs(_lead_samples(readouts)))
    starts = readouts.first_samples[readouts.lengths > later]
    if not later or len(starts) < 2 or np.median(readouts.near_centre(grid, LEAST_HOLE_CELLS)[starts]):
        return False
    amplitudes = abs(readouts.data[:, [starts, starts + later]]).astype(float)
    shares = amplitudes / np.linalg.norm(amplitudes, axis=0).clip(np.finfo(float).tiny)
    first, further = np.linalg.norm(shares.std(axis=2), axis=0)
    return bool(first < ALIKE * further)


def _lead_samples(readouts: Readouts) -> float:
    if not len(starts := readouts.first_samples[readouts.lengths > 1]):
        return 0.0
    samples = samples_past_centre(readouts.trajectory_per_mm[[starts, starts + 1]])
    return samples if LEAD_SAMPLES[0] < abs(samples) < LEAD_SAMPLES[1] else 0.0
