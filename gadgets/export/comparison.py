"""Draw a simulation's ground truth beside its reconstructions, in one picture."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nrmc_core.arrays import RealArray
from nrmc_core.simulation import Truth

MARGIN_MM = 25.0
"""The margin that is shown around the heart. It was chosen for the look of the picture alone."""
PLANES = {"coronal": 1, "axial": 0}
"""The axis that each plane cuts, on the simulator's axial grid."""


def write_comparison(
    path: Path, truth: Truth, images: Mapping[str, RealArray], errors: Mapping[str, Mapping[str, float]]
) -> None:
    """Save a picture of the heart in the planes that cut most of it and of the coronaries, all on one grey scale.

    `images` holds [slice, phase, read] magnitudes on the truth's grid, and `errors` their errors by region. Both are
    keyed by the label that goes above each column.
    """
    box = _around_heart(truth)
    columns = {"truth": truth.image} | {label: _as_bright_as(truth, image) for label, image in images.items()}
    white = np.percentile(truth.image[box], 99.8)
    extent_mm = truth.grid.voxel_mm * truth.image[box].shape
    heights = [extent_mm[1 - axis] / extent_mm[2] for axis in PLANES.values()]
    figure = Figure(figsize=(3 * len(columns), 2.9 * sum(heights) + 1.1), facecolor="black", layout="constrained")
    rows = figure.subplots(len(PLANES), len(columns), height_ratios=heights, squeeze=False)
    for row, (plane, axis) in zip(rows, PLANES.items(), strict=True):
        vessel_area, heart_area = (mask[box].sum(axis=(1 - axis, 2)) for mask in (truth.vessels, truth.heart))
        cut = np.argmax(vessel_area * heart_area)
        for panel, image in zip(row, columns.values(), strict=True):
            panel.imshow(
                image[box].take(cut, axis),
                cmap="gray",
                vmin=0,
                vmax=white,
                origin="lower" if plane == "coronal" else "upper",
                extent=(0, extent_mm[2], 0, extent_mm[1 - axis]),
                interpolation="lanczos",
            )
            panel.set(xticks=[], yticks=[])
        row[0].set_ylabel(plane, color="white")
    for top, bottom, label in zip(rows[0], rows[-1], columns, strict=True):
        top.set_title(label, color="white", fontsize=14)
        lines = [f"error, {region:<8}{error:6.1%}" for region, error in errors.get(label, {}).items()]
        bottom.set_xlabel("\n".join(lines), color="white", family="monospace")
    figure.savefig(path, dpi=110)


def _around_heart(truth: Truth) -> tuple[slice, ...]:
    margins = np.rint(MARGIN_MM / truth.grid.voxel_mm).astype(int)
    return tuple(
        slice(max(indices.min() - margin, 0), indices.max() + margin + 1)
        for indices, margin in zip(np.nonzero(truth.heart), margins, strict=True)
    )


def _as_bright_as(truth: Truth, image: RealArray) -> RealArray:
    """Scale `image` so that its mean in the heart is the truth's."""
    return image * (truth.image[truth.heart].mean() / image[truth.heart].mean())
