"""Reconstruct a free-breathing 3D radial scan that is held in plain arrays, as a user of SigPy would hold it.

python examples/from_arrays.py [FIGURE.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nrmc
from nrmc_core import Readouts
from nrmc_core.simulation import PROTOCOLS, Truth, image_errors, simulate


def measured(size: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, Truth]:
    """Stands in for loading your own arrays. The scan has no trigger, no navigator and no belt."""
    scan, truth = simulate(PROTOCOLS[size].without_inav("radial", continuous=True))
    frames = [(beat.time_s, beat.imaging) for beat in scan.beats if beat.imaging]
    spokes = Readouts.join([frame for _, frame in frames])
    kspace = spokes.data.reshape(len(spokes.data), len(spokes.lengths), -1)
    coordinates = spokes.trajectory_per_mm.reshape(len(spokes.lengths), -1, 3) * scan.grid.fov_mm
    times_s = np.concatenate([time_s + np.array(frame.start_times_s, float) for time_s, frame in frames])
    return kspace, coordinates, times_s, truth


def main(path: Path, size: str = "demo") -> dict[str, float]:
    """Draws the figure, and returns each image's error around the coronaries."""
    kspace, coordinates, times_s, truth = measured(size)
    scan = nrmc.scan_from_arrays(
        kspace,  # [coil, readout, sample]
        coordinates,  # [readout, sample, (z, y, x)]
        times_s,  # [readout]
        layout="sigpy",
        units="cycles_per_fov",
        shape=truth.grid.shape,  # (z, y, x)
        fov_mm=truth.grid.fov_mm,
        directions=np.eye(3),  # An axial scan: x runs to the patient's left, y to the back and z to the head.
    )

    # The times show that the scan is continuous, and the breathing is found in its own data.
    estimate = nrmc.estimate(scan)
    images = {
        "uncorrected": nrmc.reconstruct(estimate, motion="none").image,
        "corrected": nrmc.reconstruct(estimate).image,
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
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else "from_arrays.png")))
