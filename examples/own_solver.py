"""Build a nonrigid SENSE model from the operators, and hand it to another solver: SciPy's LSQR.

python examples/own_solver.py [FIGURE.png]
"""

import math
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.sparse import linalg

from nrmc_core.operators import LinearOperator, Sense, Warp, stack

SIZE, SPOKES, COILS = 96, 160, 4
DEPTHS = (0.0, 0.3, 0.7, 1.0)
"""Of each breathing state, from end-expiration to end-inspiration."""


def lsqr(model: LinearOperator, data: np.ndarray) -> np.ndarray:
    """Any solver will do that needs only the model and its adjoint."""
    matrix = linalg.LinearOperator(
        (data.size, math.prod(model.input_shape)),
        matvec=lambda x: model.forward(x.reshape(model.input_shape).astype(np.complex64)).ravel(),
        rmatvec=lambda y: model.adjoint(y.reshape(model.output_shape).astype(np.complex64)).ravel(),
        dtype=np.complex64,
    )
    return linalg.lsqr(matrix, data.ravel(), iter_lim=40)[0].reshape(model.input_shape)


def main(path: Path) -> dict[str, float]:
    """Draws the figure, and returns each image's relative error."""
    y, x = np.indices((SIZE, SIZE)) / SIZE - 0.5
    rings = (np.hypot(y, x) < 0.38) * (0.4 + 0.6 * (np.sin(50 * np.hypot(y + 0.05, x - 0.1)) > 0.5))
    truth = ndimage.gaussian_filter(rings, 0.8)
    around = np.exp(2j * np.pi * np.arange(COILS) / COILS)[:, None, None]
    coil_maps = (around * np.exp(-2 * abs(x + 1j * y - around / 2) ** 2)).astype(np.complex64)
    breath = (np.exp(-(y**2 + x**2) / 0.08) * np.array([7, 2])[:, None, None]).astype(np.float32)  # In voxels.

    # Golden-angle spokes in cycles per voxel, dealt out to the states in turn.
    angles = np.arange(SPOKES) * np.pi * (np.sqrt(5) - 1) / 2
    spokes = np.einsum("r,as->sra", np.linspace(-0.5, 0.5, 2 * SIZE), [np.sin(angles), np.cos(angles)])
    senses = [Sense(coil_maps, spokes[state :: len(DEPTHS)].reshape(-1, 2)) for state in range(len(DEPTHS))]

    # SciPy moves the object, so that the solver does not invert its own warp.
    moved = [ndimage.map_coordinates(truth, np.indices(truth.shape) + depth * breath, order=5) for depth in DEPTHS]
    parts = [sense.forward(image.astype(np.complex64)) for sense, image in zip(senses, moved, strict=True)]
    data = np.concatenate(parts, axis=-1)

    models = {
        "SENSE": stack(senses),
        "nonrigid SENSE": stack(sense @ Warp(depth * breath) for sense, depth in zip(senses, DEPTHS, strict=True)),
    }
    images = {name: abs(lsqr(model, data)) for name, model in models.items()}
    errors = {name: float(np.linalg.norm(image - truth) / np.linalg.norm(truth)) for name, image in images.items()}

    figure = Figure(figsize=(8, 2.9), layout="constrained")
    for panel, (name, image) in zip(figure.subplots(1, 3), ({"truth": truth} | images).items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set_title(f"{name}, error {errors[name]:.3f}" if name in errors else name, fontsize=10)
        panel.axis("off")
    figure.savefig(path, dpi=90)
    return errors


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else "own_solver.png")))
