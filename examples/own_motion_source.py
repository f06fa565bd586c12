"""Correct a scan with the heart's position from a tracker of your own, in place of the iNAVs.

python examples/own_motion_source.py [FIGURE.png]
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

import nrmc
from nrmc_core import Heartbeat, MotionSource, Trace
from nrmc_core.simulation import PROTOCOLS, image_errors, simulate


class Tracker(MotionSource):
    """A device's log: `positions_mm` [reading, 3] along slice, phase and read, at `times_s` on the scan's clock."""

    def __init__(self, times_s: np.ndarray, positions_mm: np.ndarray) -> None:
        self.position_mm = CubicSpline(times_s, positions_mm, extrapolate=False)
        self.beat_times_s: list[float] = []

    def add(self, beat: Heartbeat) -> None:
        self.beat_times_s.append(beat.time_s)

    def trace(self) -> Trace:
        # A beat that the log does not cover gets NaN, and is left out.
        return Trace(self.position_mm(self.beat_times_s))


def main(path: Path, size: str = "demo") -> dict[str, float]:
    """Draws the figure, and returns each image's error around the coronaries."""
    scan, truth = simulate(PROTOCOLS[size])
    scan = replace(scan, inav_grid=None, beats=[replace(beat, inav=None) for beat in scan.beats])

    # The simulated tracker reads ten times a second, with 0.3 mm of noise.
    beat_times_s = [beat.time_s for beat in scan.beats]
    times_s = np.arange(beat_times_s[0], beat_times_s[-1] + 0.1, 0.1)
    log_mm = CubicSpline(beat_times_s, truth.shifts_mm)(times_s)
    log_mm += np.random.default_rng(0).normal(0, 0.3, log_mm.shape)

    images = {
        "uncorrected": nrmc.reconstruct(scan, motion="none").image,
        "with the tracker": nrmc.reconstruct(scan, motion_source=Tracker(times_s, log_mm)).image,
    }
    errors = {name: image_errors(image, truth)["vessels"] for name, image in images.items()}

    figure = Figure(figsize=(10, 2.1), layout="constrained")
    coronal = truth.vessels.sum(axis=(0, 2)).argmax()
    for panel, (name, image) in zip(figure.subplots(1, 3), ({"truth": truth.image} | images).items(), strict=True):
        panel.imshow(image[:, coronal], cmap="gray", origin="lower", interpolation="lanczos")
        panel.set_title(f"{name}, vessel error {errors[name]:.3f}" if name in errors else name)
        panel.axis("off")
    figure.savefig(path, dpi=90)
    return errors


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else "own_motion_source.png")))
