"""When each heartbeat comes, and how far the breath has gone by then."""

from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.errors import InputError
from nrmc_core.simulation.parameters import Subject

END_EXPIRATION_SHARE = 0.45
"""End-expiration is the mean pose of this share of the beats: those nearest exhalation."""


@dataclass(frozen=True)
class Poses:
    times_s: RealArray
    """[beat]"""
    poses_mm: RealArray
    """[beat, 4] weights of the modes in `deformation`, relative to end-expiration."""
    coughing: Mask
    """[beat] bool"""
    ectopic: Mask
    """[beat] bool"""


def breathe(beats: int, subject: Subject, random: np.random.Generator) -> Poses:
    """One subject's breathing. Irregular events are added to the trace that the same seed gives without them."""
    intervals_s = random.uniform(0.85, 1.05) * random.normal(1, 0.03, beats)
    breaths_s = random.uniform(3.8, 5.0) * random.uniform(0.8, 1.25, beats + 2)
    breath_depths = random.uniform(0.85, 1.15, beats + 2)
    start_s = random.uniform(0, 3)
    sighs, coughs, ectopics, skips = _event_beats(beats, subject, random)

    intervals_s[ectopics] *= 0.6
    intervals_s[ectopics + 1] *= 1.4
    intervals_s[skips] *= 2
    times_s = np.cumsum(intervals_s) - intervals_s[0]

    cycles = np.interp(times_s + start_s, np.cumsum(breaths_s) - breaths_s[0], np.arange(beats + 2))
    breath = cycles.astype(int)
    breath_depths[breath[sighs]] = 1.8
    # The fourth power dwells at end-expiration.
    depth = breath_depths[breath] * np.sin(np.pi * cycles) ** 4
    flow = breath_depths[breath] * np.sin(np.pi * cycles) ** 2 * np.sin(2 * np.pi * cycles)

    poses_mm = subject.travel_mm * np.stack([depth, np.minimum(depth, 1.3) ** 2, flow, np.zeros(beats)], axis=1)
    poses_mm[:, 0] += subject.drift_mm * np.linspace(0, 1, beats) + subject.late_drift_mm * np.linspace(
        -3, 1, beats
    ).clip(0)
    poses_mm[coughs, :3] = (26, 12, 14)
    poses_mm[coughs + 1, :3] = (19, 6, -16)
    poses_mm[ectopics, 3] = 7

    coughing = np.isin(np.arange(beats), [coughs, coughs + 1])
    ectopic = np.isin(np.arange(beats), ectopics)
    by_depth = np.lexsort((poses_mm[:, 0], coughing | ectopic))
    resting = by_depth[: max(round(END_EXPIRATION_SHARE * beats), 1)]
    return Poses(times_s, poses_mm - poses_mm[resting].mean(axis=0), coughing, ectopic)


def _event_beats(beats: int, subject: Subject, random: np.random.Generator) -> list[IntArray]:
    """The beats at which sighs, coughs, ectopic beats and skips start; each has the next beat to itself too."""
    counts = np.array([subject.sighs, subject.coughs, subject.ectopic_beats, subject.skipped_beats])
    slots = random.permutation(np.arange(1, beats - 1, 3))
    if counts.sum() > len(slots):
        raise InputError(f"{beats} beats have room for {len(slots)} irregular events, not {counts.sum()}.")
    return np.split(slots, np.cumsum(counts))[:-1]
