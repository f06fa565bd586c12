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
from nrmc_core.quality.cross_validation import predicts_better
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.solvers.robust import cauchy_regression

FIRST_BEATS = 16
"""The median of so many beats, about four breaths, sets the scale and the phase. Those then stay as the scan grows."""
NEGLIGIBLE_SPREAD = 0.01
"""Gains whose logs have a smaller spread are left. They add an error of that size, which is below a scan's noise."""
BREATHING_RATIO = 3.0
"""Breathing changes the whole signal by at most so many times as much as it changes its pattern. It is a judgement."""
WEAKEST = 0.2
"""The least gain, as a share of the median. It is a judgement: a weaker beat is raised no further, since its noise
would rise too."""
SMALLEST_JUMP = 0.15
"""The least lasting change that is reported as a jump of the receiver. It is a judgement, above what the rhythm
gives."""
JUMP_BEATS = 5
"""The beats on each side whose medians are compared: the fewest that two odd beats cannot sway."""


@dataclass(frozen=True)
class BeatGains:
    """One complex gain for each beat."""

    beats: IntArray
    """[row] indices in the scan."""
    gains: ComplexArray
    """[row] the complex factor that each beat's data carry."""

    def removed_from(self, imaging: Mapping[int, Readouts]) -> dict[int, Readouts]:
        """The readouts, by beat, each divided by its gain."""
        factors = dict(zip(self.beats.tolist(), (1 / self.gains).astype(np.complex64), strict=True))
        return {beat: replace(part, data=part.data * factors[beat]) for beat, part in imaging.items()}


def find_beat_gains(changes: BeatChanges, journal: Journal) -> BeatGains | None:
    """Return the gains that are not the breathing's doing, and report them. None if they fail the held-out test."""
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
    """Return the gains' complex logs [row], or zeros if they are negligible or fail the held-out test."""
    logs = _without_breathing(_logs(changes.gains), changes.signals[:, :1])
    logs -= logs.mean()
    left = changes.gain_errors - changes.gain_errors.mean()
    if logs.std() < NEGLIGIBLE_SPREAD or not predicts_better(abs(left) ** 2, abs(logs + left) ** 2):
        return np.zeros_like(logs)
    logs.real = logs.real.clip(np.median(logs.real) + np.log(WEAKEST))
    return logs - _median(logs[:FIRST_BEATS])


def _logs(gains: ComplexArray) -> ComplexArray:
    return np.asarray(np.log(abs(gains)) + 1j * np.unwrap(np.angle(gains)))


def _without_breathing(logs: ComplexArray, signals: RealArray) -> ComplexArray:
    """Regress the breathing `signals` out of the `logs`, since what follows them belongs to the motion.

    The fit is to the differences between beats, of which a jump of the receiver spoils only one.
    """
    if not signals.size:
        return logs
    design, steps = np.diff(signals, axis=0), np.diff(logs)
    slopes = cauchy_regression(design, steps.real) + 1j * cauchy_regression(design, steps.imag)
    return logs - signals @ (slopes / np.maximum(abs(slopes) / BREATHING_RATIO, 1))


def _jumps(logs: ComplexArray) -> dict[int, complex]:
    """Find where the level changes at once, by far more than it wanders. Returns each factor by its first row."""
    steps = abs(np.diff(logs, prepend=logs[0]))
    least, jumps = max(SMALLEST_JUMP, 4 * float(np.median(steps))), dict[int, complex]()
    for row in np.argsort(-steps)[: np.count_nonzero(steps > least)].tolist():
        if JUMP_BEATS <= row <= len(logs) - JUMP_BEATS and all(abs(row - other) >= JUMP_BEATS for other in jumps):
            change = _median(logs[row : row + JUMP_BEATS]) - _median(logs[row - JUMP_BEATS : row])
            if abs(change) > least and abs(np.exp(change) - 1) > SMALLEST_JUMP:
                jumps[row] = complex(np.exp(change))
    return dict(sorted(jumps.items()))


def _median(values: ComplexArray) -> complex:
    return complex(np.median(values.real), np.median(values.imag))
