"""How much memory a scan needs, judged before any of it has arrived."""

import math

from nrmc_core.data.scan import Grid
from nrmc_core.data.thinning import BATCH_SAMPLES, MOST_HELD, MOST_SAMPLES
from nrmc_core.errors import InputError
from nrmc_core.runtime.machine import usable_memory_bytes
from nrmc_core.settings import Settings

LIBRARIES_BYTES = 0.6e9


class TooLargeError(InputError):
    """The scan would do with more memory."""


def memory_needed_bytes(grid: Grid, coils: int, settings: Settings, samples: int | None = None) -> int:
    """The expected peak. Without a count of imaging `samples` a coil, full cones are assumed: about one a voxel."""
    voxels, virtual = math.prod(grid.shape), min(coils, settings.virtual_coils or coils)
    is_large = samples is not None and samples > MOST_HELD
    samples = voxels if samples is None else samples
    # The maps, the coils' images transformed along one axis, and the solver's images.
    per_voxel = 8 * virtual + 82 + 100
    if settings.motion == "nonrigid":  # each state's field and gain, and the warp's oversampled grids
        per_voxel += 16 * (1 if is_large else max(settings.states, settings.bins)) + 80
    # As received, with the iNAV images; in virtual coils, and weighted; sorted for gridding.
    per_sample = 8 * coils + 60 + 2 * 8 * virtual + 20
    # With some settings, the coils' covariance or the refinement's history outgrows the final solve.
    covariance = 16 * virtual**2 * math.prod(grid.coarsened(settings.coil_map_resolution_mm).shape)
    refinement = (per_voxel + 300) * math.prod(grid.coarsened(settings.refinement_voxel_mm).shape)
    largest = max(voxels * per_voxel, covariance, refinement if settings.motion == "nonrigid" else 0)
    if not is_large:
        return int(LIBRARIES_BYTES + largest + samples * per_sample)
    # The solve holds the samples once, and a batch of them several times. A correction holds them twice.
    solving = largest + samples * (8 * virtual + 20) + BATCH_SAMPLES * 6 * 8 * virtual
    return int(LIBRARIES_BYTES + max(solving, (2 * samples + MOST_SAMPLES) * (8 * coils + 12)))


def check_memory(grid: Grid, coils: int, settings: Settings) -> None:
    """Raises TooLargeError for a scan that cannot fit."""
    needed_gb = memory_needed_bytes(grid, coils, settings) / 1e9
    limit_gb = settings.memory_limit_gb or usable_memory_bytes() / 1e9
    if needed_gb > limit_gb:
        raise TooLargeError(
            f"A {' x '.join(map(str, grid.shape[::-1]))} scan with {coils} coils needs about {needed_gb:.1f} GB of "
            f"memory, and {limit_gb:.1f} GB can be used. Use a larger machine, fewer states or virtual_coils, or "
            "--motion translation; or raise memory_limit_gb to try all the same."
        )
