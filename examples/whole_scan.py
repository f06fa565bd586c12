"""Simulate a scan with a scanner's flaws, reconstruct it, and compare the image and the breathing with the truth.

python examples/whole_scan.py [FIGURE.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nrmc
from nrmc_core.simulation import PROTOCOLS, Scanner, Subject, image_errors, simulate


def main(path: Path, size: str = "demo") -> dict[str, float]:
    """Draws the figure, and returns each image's error around the coronaries."""
    # A file of your own has no truth to compare with; read it with nrmc.read_scan("SCAN.h5").
    scanner = Scanner(delays_us=(4.0, -2.0, 3.0), fading=0.2)
    scan, truth = simulate(PROTOCOLS[size], Subject(seed=3), scanner=scanner)

    uncorrected = nrmc.reconstruct(scan, motion="none", scanner_corrections=False)
    corrected = nrmc.reconstruct(scan)
    if doubt := corrected.status.unreliable or corrected.status.shortfall:
        raise SystemExit(doubt)
    print("Gradient delays in us:", corrected.journal.inferred["gradient_delays_us"])

    images = {"uncorrected": uncorrected.image, "corrected": corrected.image}
    errors = {name: image_errors(image, truth)["vessels"] for name, image in images.items()}

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplot_mosaic([["truth", *images], ["breathing"] * 3], height_ratios=[1.2, 1])
    coronal = truth.vessels.sum(axis=(0, 2)).argmax()
    for name, image in ({"truth": truth.image} | images).items():
        panels[name].imshow(image[:, coronal], cmap="gray", origin="lower", interpolation="lanczos")
        panels[name].set_title(f"{name}, vessel error {errors[name]:.3f}" if name in errors else name)
        panels[name].axis("off")
    breathing = corrected.result.breathing
    assert breathing is not None
    panels["breathing"].plot(breathing.times_s, truth.shifts_mm[:, 0] - np.mean(truth.shifts_mm[:, 0]), "0.6")
    found_mm = breathing.shifts_mm[:, 0] - np.nanmean(breathing.shifts_mm[:, 0])
    panels["breathing"].scatter(breathing.times_s, found_mm, c=breathing.bins, s=16, zorder=2)
    panels["breathing"].set(xlabel="time, s (line: truth; dots: found, by bin)", ylabel="toward the head, mm")
    figure.savefig(path, dpi=90)
    return errors


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else "whole_scan.png")))
