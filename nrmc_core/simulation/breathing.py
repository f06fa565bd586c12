"""When each heartbeat comes, and how far the breath has gone by then."""

from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.data.scan import Recording
from nrmc_core.errors import InputError
from nrmc_core.simulation.parameters import Subject

END_EXPIRATION_SHARE = 0.45
"""End-expiration is the mean pose of this share of the regular beats, those nearest exhalation. A breath of the form
`sin^4` spends about that share of its time within a sixth of its depth from rest.
"""
BELT_HZ = 50
BELT_COUNTS = 1000, 100
"""The belt's reading at rest, and its rise for each mm of the heart's travel. The unit is arbitrary."""


@dataclass(frozen=True)
class Poses:
    """The time of each beat, and the subject's pose then: the weights of the deformation's modes."""

    times_s: RealArray
    """[beat]"""
    poses_mm: RealArray
    """[beat, mode] weights of the modes in `deformation` amid the imaging cones, relative to end-expiration."""
    inav_poses_mm: RealArray
    """[beat, mode] the pose in the middle of the iNAV."""
    coughing: Mask
    """[beat] bool"""
    ectopic: Mask
    """[beat] bool"""
    belt: Recording


def breathe(
    beats: int, subject: Subject, random: np.random.Generator, inav_after_s: float = 0.0, frame_s: float | None = None
) -> Poses:
    """Draw one subject's heartbeats and breathing. A breath's depth follows `sin^4(pi t / period)`.

    Each breath has its own period and amplitude. Irregular events are added to the trace that the same seed gives
    without them. With `frame_s`, the beats are frames of that length, and the heart beats on through them.
    """
    heartbeat_s = random.uniform(0.85, 1.05)
    intervals_s = heartbeat_s * random.normal(1, subject.rhythm_spread, beats).clip(0.5)
    breaths_s = random.uniform(3.8, 5.0) * random.uniform(0.8, 1.25, beats + 2)
    breath_depths = random.uniform(1 - subject.depth_spread, 1 + subject.depth_spread, beats + 2)
    start_s = random.uniform(0, 3)
    sighs, coughs, ectopics, skips = _event_beats(beats, subject, random)
    chest_lifts_mm = random.normal(0, subject.chest_mm, beats + 2)

    intervals_s[ectopics] *= 0.6
    intervals_s[ectopics + 1] *= 1.4
    intervals_s[skips] *= 2
    times_s = frame_s * np.arange(beats) if frame_s else np.cumsum(intervals_s) - intervals_s[0]

    def breaths_taken(at_s: RealArray) -> RealArray:
        return np.interp(at_s + start_s, np.cumsum(breaths_s) - breaths_s[0], np.arange(beats + 2))

    def depth_at(cycles: RealArray) -> RealArray:
        depths: RealArray = breath_depths[cycles.astype(int)] * np.sin(np.pi * cycles) ** 4
        return depths  # The fourth power dwells at end-expiration.

    breath_depths[breaths_taken(times_s).astype(int)[sighs]] = 1.8
    progress, late = np.linspace(0, 1, beats), np.linspace(-3, 1, beats).clip(0)

    def poses_at(after_s: float) -> RealArray:
        cycles = breaths_taken(times_s + after_s)
        breath, swell = cycles.astype(int), np.sin(np.pi * cycles)
        depth = depth_at(cycles)
        flow = breath_depths[breath] * swell**2 * np.sin(2 * np.pi * cycles)
        belly_mm = subject.travel_mm * np.stack([depth, np.minimum(depth, 1.3) ** 2, flow, np.zeros(beats)], axis=1)
        poses_mm = np.column_stack([belly_mm, chest_lifts_mm[breath] * swell**2, subject.bulk_shift_mm * progress])
        poses_mm[:, 0] += subject.drift_mm * progress + subject.late_drift_mm * late
        if frame_s:
            poses_mm[:, 3] = subject.pulse_mm * np.sin(np.pi * (times_s + after_s) / heartbeat_s) ** 4
        poses_mm[coughs, :3] = (26, 12, 14)
        poses_mm[coughs + 1, :3] = (19, 6, -16)
        poses_mm[ectopics, 3] = 7
        return poses_mm

    poses_mm = poses_at(0)
    coughing = np.isin(np.arange(beats), [coughs, coughs + 1])
    ectopic = np.isin(np.arange(beats), ectopics)
    origin_mm = _end_expiration_mm(poses_mm, coughing | ectopic)
    belt_s = np.arange(0, times_s[-1] + heartbeat_s, 1 / BELT_HZ)
    counts = np.rint(BELT_COUNTS[0] + BELT_COUNTS[1] * subject.travel_mm * depth_at(breaths_taken(belt_s)))
    belt = Recording("belt", belt_s, counts)
    return Poses(times_s, poses_mm - origin_mm, poses_at(inav_after_s) - origin_mm, coughing, ectopic, belt)


def _end_expiration_mm(poses_mm: RealArray, irregular: Mask) -> RealArray:
    """Return the mean pose [mode] of the regular beats that lie nearest exhalation."""
    by_depth, count = np.lexsort((poses_mm[:, 0], irregular)), round(END_EXPIRATION_SHARE * (~irregular).sum())
    origin_mm: RealArray = poses_mm[by_depth[: max(count, 1)]].mean(axis=0)
    return origin_mm


def _event_beats(beats: int, subject: Subject, random: np.random.Generator) -> list[IntArray]:
    """Draw the beats at which sighs, coughs, ectopic beats and skips start. Events are three or more beats apart."""
    counts = np.array([subject.sighs, subject.coughs, subject.ectopic_beats, subject.skipped_beats])
    slots = random.permutation(np.arange(1, beats - 1, 3))
    if counts.sum() > len(slots):
        raise InputError(f"{beats} beats have room for {len(slots)} irregular events, not {counts.sum()}.")
    return np.split(slots, np.cumsum(counts))[:-1]
