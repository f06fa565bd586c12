"""Estimate a scan's motion once, and then solve for its image with several weights of the wavelet prior.

python examples/sweep_weight.py [FIGURE.png]
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import nrmc
from nrmc_core.simulation import PROTOCOLS, Subject, image_errors, simulate

WEIGHTS: tuple[float | str, ...] = (0, 0.01, 0.04, 0.3, "auto")
"""Wavelet thresholds, relative to the image's 99th percentile: from none to far too much. auto follows the noise."""


def main(path: Path, size: str = "demo") -> dict[float | str, float]:
    """Draws the figure, and returns the error in the heart for each weight."""
    scan, truth = simulate(PROTOCOLS[size], Subject(noise=0.05))

    # This takes most of the time. To keep it for another day, save any result with save_motion=True, and then call
    # nrmc.estimate(scan, reuse=folder).
    estimate = nrmc.estimate(scan)
    images = {weight: nrmc.reconstruct(estimate, wavelet_weight=weight, iterations=10).image for weight in WEIGHTS}
    errors = {weight: image_errors(image, truth)["heart"] for weight, image in images.items()}

    figure = Figure(figsize=(10, 4), layout="constrained")
    shown = {"truth": truth.image} | {f"weight {each}, error {errors[each]:.3f}": images[each] for each in WEIGHTS}
    coronal = truth.vessels.sum(axis=(0, 2)).argmax()
    for panel, (title, image) in zip(figure.subplots(2, 3).flat, shown.items(), strict=True):
        panel.imshow(image[:, coronal], cmap="gray", origin="lower", interpolation="lanczos")
        panel.set_title(title)
        panel.axis("off")
    figure.savefig(path, dpi=90)
    return errors


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else "sweep_weight.png")))
