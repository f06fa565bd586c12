"""How close an image is to the truth. Neither its scale, smooth shading nor a small overall shift counts."""

import numpy as np
from scipy import fft, ndimage

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.errors import InputError
from nrmc_core.simulation.truth import Truth

GAIN_WINDOW_MM = 60.0
"""The width of the window in which brightness is matched to the truth's. It is a judgement: far wider than a vessel, so
that lost contrast still counts, and narrower than the coils' shading.
"""
PROFILE_DIRECTIONS = 8
"""The rays that leave each point of a centreline, evenly spaced about it."""
PROFILE_SEGMENTS = 6
"""Stretches of each artery along which profiles are averaged, so that noise does not pass for an edge."""


def image_errors(image: ComplexArray | RealArray, truth: Truth) -> dict[str, float]:
    """The relative L2 error of the magnitude, for each of `heart`, `vessels` and `outside`.

    Args:
        image: [slice, phase, read] on the truth's grid, complex or a magnitude, of any scale.
        truth: From `simulate` or `read_truth`.
    """
    difference = _matched(image, truth) - truth.image
    masks = {"heart": truth.heart, "vessels": truth.vessels, "outside": truth.outside}
    return {
        name: float(np.linalg.norm(difference[mask]) / np.linalg.norm(truth.image[mask]))
        for name, mask in masks.items()
    }


def edge_sharpness(image: ComplexArray | RealArray, truth: Truth) -> float:
    """Mean inverse 20-80% edge distance, in 1/mm, on profiles leading out of the coronaries.

    Profiles that have no clear edge even in the truth are left out; one that has lost its edge counts as 0.
    The levels are each profile's own, so this sees blur but hardly a loss of contrast: read it beside the errors.

    Args:
        image: [slice, phase, read] on the truth's grid, complex or a magnitude, of any scale.
        truth: From `simulate` or `read_truth`.
    """
    distances_mm = np.linspace(0, truth.coronary_radius_mm + 1.5 * truth.grid.voxel_mm.max() + 1, 48)
    ideal = _profiles(truth.image, truth, distances_mm)
    measured = _profiles(_matched(image, truth), truth, distances_mm)
    clear = ideal.min(axis=1) < 0.4 * ideal[:, 0]
    return float(np.mean([_inverse_edge_distance(profile, distances_mm) for profile in measured[clear]]))


def _matched(image: ComplexArray | RealArray, truth: Truth) -> RealArray:
    """Return the magnitude, shifted to fit the true heart and shaded like the truth."""
    if image.shape != truth.image.shape:
        raise InputError(f"Cannot score an image of shape {image.shape} against a truth of shape {truth.image.shape}.")
    magnitude: RealArray = np.abs(image)
    magnitude = (magnitude / (magnitude.max() or 1)).astype(np.float32)
    spectrum = fft.rfftn(magnitude)
    gain = _gain(magnitude, truth)
    slopes = np.moveaxis(np.array(np.gradient(truth.image)), 0, -1)[truth.heart]
    shift_voxels = np.zeros(3)
    for _ in range(20):
        step = np.linalg.lstsq(slopes, (gain * magnitude - truth.image)[truth.heart], rcond=None)[0]
        # Central differences understate sharp edges, so a whole step would overshoot.
        shift_voxels += 0.7 * step
        magnitude = fft.irfftn(ndimage.fourier_shift(spectrum, shift_voxels, n=image.shape[-1]), image.shape)
        if np.abs(step).max() < 0.005:
            break
    return _gain(magnitude, truth) * magnitude


def _gain(magnitude: RealArray, truth: Truth) -> RealArray:
    """Return the smooth factor that gives `magnitude` the truth's local brightness."""
    window = 2 * np.rint(GAIN_WINDOW_MM / truth.grid.voxel_mm / 2).astype(int) + 1
    # Weighting by the truth keeps noise and streaks in the lungs and the air out of the fit.
    wanted, found = (
        ndimage.uniform_filter(ndimage.uniform_filter(truth.image * volume, window), window)
        for volume in (truth.image, magnitude)
    )
    return wanted / np.maximum(found, 1e-9)


def _profiles(volume: RealArray, truth: Truth, distances_mm: RealArray) -> RealArray:
    """Return the values [profile, distance] along rays at right angles to the centrelines."""
    tangents = np.gradient(truth.coronaries_mm, axis=1)
    sideways = np.cross(tangents, truth.coronaries_mm - truth.heart_centre_mm)
    normals = np.stack([sideways, np.cross(tangents, sideways)])
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    angles = 2 * np.pi * np.arange(PROFILE_DIRECTIONS) / PROFILE_DIRECTIONS
    rays = np.tensordot(np.stack([np.cos(angles), np.sin(angles)], axis=1), normals, 1)
    positions_mm = truth.coronaries_mm[:, :, None] + rays[..., None, :] * distances_mm[:, None]
    indices = positions_mm / truth.grid.voxel_mm + np.array(volume.shape) // 2
    values = ndimage.map_coordinates(volume, np.moveaxis(indices, -1, 0), order=3, mode="nearest")
    segments = [segment.mean(axis=2) for segment in np.array_split(values, PROFILE_SEGMENTS, axis=2)]
    return np.reshape(segments, (-1, len(distances_mm)))


def _inverse_edge_distance(profile: RealArray, distances_mm: RealArray) -> float:
    """Return one over the distance in which a profile falls from 20% to 80% of its drop, or 0 if it has no edge."""
    peak = int(np.argmax(profile[: len(profile) // 3]))
    falling = np.minimum.accumulate(profile[peak:])
    drop = falling[0] - falling
    if drop[-1] <= 0.25 * abs(falling[0]):
        return 0.0
    near_mm, far_mm = np.interp((0.2 * drop[-1], 0.8 * drop[-1]), drop, distances_mm[peak:])
    return float(1 / (far_mm - near_mm))
