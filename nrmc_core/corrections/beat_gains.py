"""A gain and a phase for each beat: from the length of the heartbeat before it, or from the receiver.

The data are divided by it, so no beat is lost for its gain. It is common to all coils and to all of a beat's readouts,
so a beat within which the receiver jumps may still be left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.corrections.centre.beats import BeatChanges
from nrmc_core.data.scan import Readouts
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

FIRST_BEATS = 16
"""These set the scale and the phase, which so stay the same as the scan grows."""
NEGLIGIBLE = 0.01
WORTHWHILE = 0.8
"""The gains must cut the held-out readouts' own departures to this share."""
BREATHING_SHARE = 3.0
"""Breathing changes the whole signal by at most so many times as much as it changes the signal's pattern."""
WEAKEST = 0.2
"""Of the median. A weaker beat is raised no further, since its noise would rise too."""
JUMP = 0.15
JUMP_BEATS = 5


@dataclass(frozen=True)
class BeatGains:
    beats: IntArray
    """[row] indices in the scan."""
    gains: ComplexArray
    """[row] the complex factor that each beat's data carry."""

    def removed_from(self, imaging: Mapping[int, Readouts]) -> dict[int, Readouts]:
        """The readouts, by beat, each divided by its gain."""
        factors = dict(zip(self.beats.tolist(), (1 / self.gains).astype(np.complex64), strict=True))
        return {beat: replace(part, data=part.data * factors[beat]) for beat, part in imaging.items()}


def find_beat_gains(changes: BeatChanges, journal: Journal) -> BeatGains | None:
    """The gains that are not the breathing's doing; None unless held-out readouts bear them out."""
    logs = _log_gains(changes)
    journal.infer("beat_gains", {"spread": round(logs.real.std(), 3), "degrees": round(np.degrees(logs.imag.std()), 1)})
    if jumps := _jumps(logs):
        described = (
            {"beat": changes.beats[row], "gain": round(abs(jump), 2), "degrees": round(np.degrees(np.angle(jump)))}
            for row, jump in jumps.items()
        )
        journal.infer("receiver_jumps", list(described))
        beats = ", ".join(str(changes.beats[row]) for row in jumps)
        journal.warn(Code.RECEIVER_JUMP, f"The receiver's gain or phase jumps at beat {beats}. This is corrected.")
    return BeatGains(changes.beats, np.exp(logs)) if logs.any() else None


def _log_gains(changes: BeatChanges) -> ComplexArray:
    """[row]; zeros if the held-out readouts do not bear them out."""
    logs = _less_breathing(_logs(changes.gains), changes.signals[:, :1])
    logs -= logs.mean()
    unexplained = changes.gain_errors
    if logs.std() < NEGLIGIBLE or unexplained.std() > WORTHWHILE * (logs + unexplained).std():
        return np.zeros_like(logs)
    logs.real = logs.real.clip(np.median(logs.real) + np.log(WEAKEST))
    return logs - _median(logs[:FIRST_BEATS])


def _logs(gains: ComplexArray) -> ComplexArray:
    return np.asarray(np.log(abs(gains)) + 1j * np.unwrap(np.angle(gains)))


def _less_breathing(logs: ComplexArray, signals: RealArray) -> ComplexArray:
    """What follows the breathing belongs to the motion. It is fitted to the steps, of which a jump spoils only one."""
    design, steps = np.diff(signals, axis=0), np.diff(logs)
    weights, shares = np.ones(len(steps)), np.zeros(design.shape[1], complex)
    for _ in range(5 if design.size else 0):
        shares = np.linalg.lstsq(design * weights[:, None], steps * weights, rcond=None)[0]
        left = abs(steps - design @ shares)
        weights = 1 / np.hypot(1, left / (3 * np.median(left) + 1e-9))
    return logs - signals @ (shares / np.maximum(abs(shares) / BREATHING_SHARE, 1))


def _jumps(logs: ComplexArray) -> dict[int, complex]:
    """The factor, by the row at which it sets in: where the level changes at once, by far more than it wanders."""
    steps = abs(np.diff(logs, prepend=logs[0]))
    least, jumps = max(JUMP, 4 * float(np.median(steps))), dict[int, complex]()
    for row in np.argsort(-steps)[: np.count_nonzero(steps > least)].tolist():
        if JUMP_BEATS <= row <= len(logs) - JUMP_BEATS and all(abs(row - other) >= JUMP_BEATS for other in jumps):
            change = _median(logs[row : row + JUMP_BEATS]) - _median(logs[row - JUMP_BEATS : row])
            if abs(change) > least and abs(np.exp(change) - 1) > JUMP:
                jumps[row] = complex(np.exp(change))
    return dict(sorted(jumps.items()))


def _median(values: ComplexArray) -> complex:
    return complex(np.median(values.real), np.median(values.imag))
