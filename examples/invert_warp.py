"""Undo a known nonrigid warp, after Appendix 1 of Jang, Malavé and Nishimura.

python examples/invert_warp.py [FIGURE.png]
"""

import sys
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from matplotlib.figure import Figure
from scipy import ndimage

from nrmc_core.operators import Warp
from nrmc_core.solvers import fista, wavelet_l1

SIZE = 128


def phantom() -> np.ndarray:
    """A chequered disc with two bright spots, softened so that the grid samples it well."""
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    image = (np.hypot(y, x) < 50) * (0.3 + 0.3 * ((y // 10 + x // 10) % 2))
    image[(np.hypot(y + 15, x - 15) < 9) | (np.hypot(y - 20, x + 18) < 4)] = 1
    return ndimage.gaussian_filter(image, 0.9).astype(np.float32)


def swirl() -> np.ndarray:
    """[2, y, x] in pixels."""
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    envelope = np.exp(-(y**2 + x**2) / (2 * 28**2))
    return (envelope * np.stack([0.3 * x + 4 * np.sin(x / 14), 5 - 0.3 * y])).astype(np.float32)


def itk_warp(image: np.ndarray, field: np.ndarray, interpolator: int) -> np.ndarray:
    vectors = sitk.GetImageFromArray(np.moveaxis(field[::-1], 0, -1).astype(float), isVector=True)
    moved = sitk.Resample(sitk.GetImageFromArray(image), sitk.DisplacementFieldTransform(vectors), interpolator)
    return sitk.GetArrayFromImage(moved)


def error(got: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(got - expected) / np.linalg.norm(expected))


def inversion() -> dict[str, np.ndarray]:
    """The warped image is SimpleITK's, so the solver does not invert its own operator's output."""
    image, field = phantom(), swirl()
    warped = itk_warp(image, field, sitk.sitkBSpline5)
    return {
        "original": image,
        "warped by SimpleITK": warped,
        "warped by gridding": Warp(field).forward(image),
        "negated field": Warp(-field).forward(warped),
        "wavelet-FISTA": fista(Warp(field), warped.astype(np.complex64), wavelet_l1(1e-6), iterations=400),
    }


def half_voxel_errors() -> dict[str, float]:
    """Against the exact Fourier shift of a sharp image, as an MR image is."""
    image = (phantom() > 0.45).astype(np.float32)
    field = np.full((2, SIZE, SIZE), 0.5, np.float32)
    exact = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), -0.5))
    return {
        "image-space gridding": error(Warp(field).forward(image), exact),
        "cubic B-spline": error(itk_warp(image, field, sitk.sitkBSpline), exact.real),
        "linear": error(itk_warp(image, field, sitk.sitkLinear), exact.real),
    }


def errors(images: dict[str, np.ndarray]) -> dict[str, float]:
    against = {"warped by gridding": "warped by SimpleITK", "negated field": "original", "wavelet-FISTA": "original"}
    return {name: error(images[name], images[reference]) for name, reference in against.items()}


def main(path: Path) -> dict[str, float]:
    """Draws the figure, and returns the error of each image in it."""
    images = inversion()
    found = errors(images)
    figure = Figure(figsize=(12, 2.9), layout="constrained")
    panels = figure.subplots(1, len(images))
    for panel, (name, image) in zip(panels, images.items(), strict=True):
        panel.imshow(abs(image), cmap="gray", vmin=0, vmax=1)
        panel.set_title(name + (f"\nerror {found[name]:.4f}" if name in found else "\n"), fontsize=10)
        panel.axis("off")
    sparse = (slice(4, None, 10),) * 2
    (y, x), (down, right) = np.indices((SIZE, SIZE)), swirl()
    panels[0].quiver(x[sparse], y[sparse], right[sparse], down[sparse], color="orange", angles="xy")
    figure.savefig(path, dpi=90)
    return found


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else "invert_warp.png")))
    print("A shift of half a voxel:", half_voxel_errors())
