"""The last gadget: it turns a solution on the encoded space into a magnitude volume on the recon space."""

from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np

from gadgets.reconstruct import SolvedSeries
from gadgets.series import Series, Volume, warn_unless_final
from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.data.scan import Grid
from nrmc_core.operators.resample import resample
from nrmc_core.runtime.journal import Journal


def emit(solutions: Iterable[SolvedSeries], journal: Journal) -> Iterator[Volume]:
    """Yield the volumes of each series.

    Raises FloatingPointError rather than let a non-finite final image reach any output.
    """
    for solution in solutions:
        with warn_unless_final(solution.series, journal):
            series, placement, magnitudes = solution.series, solution.start.placement, _magnitudes(solution)
            if not all(np.isfinite(magnitude).all() for magnitude, _ in magnitudes):
                raise FloatingPointError("The reconstruction gave voxels that are not finite, so it was withheld.")
            peaks = reduce(np.maximum, (each for each, _ in magnitudes)) if series is Series.STATES else None
            for bin, (magnitude, grid) in enumerate(magnitudes):
                yield Volume(
                    magnitude, grid, placement, series, solution.result, solution.status, bin, peaks, solution.saved
                )


def _magnitudes(solution: SolvedSeries) -> list[tuple[RealArray, Grid]]:
    result = solution.result
    if solution.series is Series.SELF_INAV:
        if result.registration is None:
            raise LookupError("only nonrigid correction makes self-iNAVs")
        return [(image, result.registration.grid) for image in result.registration.self_inavs]
    with np.errstate(invalid="ignore", over="ignore"):
        images = (to_recon_space(image, result.grid, solution.start.recon_grid) for image in solution.images)
        return [(np.abs(image).astype(np.float32, copy=False), grid) for image, grid in images]


def to_recon_space(image: ComplexArray, encoded: Grid, recon: Grid) -> tuple[ComplexArray, Grid]:
    """Resample a [slice, phase, read] image to the recon voxels, then crop or pad it to the recon matrix.

    Where the encoded field of view is not a whole number of recon voxels, the nearest whole number is used.
    The grid returned has the voxel size that results, so that the geometry stays exact.
    """
    # A single slice has no profile to resample: its thickness is whatever the recon space says.
    single = np.equal(encoded.shape, 1) & np.equal(recon.shape, 1)
    extent_mm = np.where(single, recon.fov_mm, encoded.fov_mm)
    matrix = tuple(max(round(float(count)), 1) for count in extent_mm / recon.voxel_mm)
    if matrix != image.shape:
        image = resample(image, matrix)
    fov_mm = extent_mm * np.divide(recon.shape, matrix)
    return _crop_or_pad(image, recon.shape), Grid(recon.shape, tuple(fov_mm.tolist()))


def _crop_or_pad(image: ComplexArray, shape: Shape) -> ComplexArray:
    """Keep voxel `n // 2` at the origin."""
    common = np.minimum(image.shape, shape)

    def middle(of: Shape) -> tuple[slice, ...]:
        return tuple(slice(n // 2 - kept // 2, n // 2 - kept // 2 + kept) for n, kept in zip(of, common, strict=True))

    fitted = np.zeros(shape, image.dtype)
    fitted[middle(shape)] = image[middle(image.shape)]
    return fitted
