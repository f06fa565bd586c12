"""How much memory a scan needs, judged before any of it has arrived and again as its samples come."""

import math
import threading
from typing import ClassVar, Self

from nrmc_core.data.scan import Grid
from nrmc_core.data.thinning import BATCH_SAMPLES, MOST_HELD, MOST_SAMPLES
from nrmc_core.errors import InputError
from nrmc_core.runtime.machine import usable_memory_bytes
from nrmc_core.settings import Settings

LIBRARIES_BYTES = 0.6e9
"""An allowance for what does not grow with the scan: the interpreter, the libraries and the compiled kernels."""
RECHECK_GROWTH = 1.01
"""The need is judged again once the samples have grown by this factor, which is well within its own error."""


class TooLargeError(InputError):
    """The scan needs more memory than can be used."""


def memory_needed_bytes(grid: Grid, coils: int, settings: Settings, samples: int | None = None) -> int:
    """Estimate the peak memory of a reconstruction, as so many bytes for each voxel and for each sample.

    `samples` counts the imaging samples of one coil. Without it, fully sampled cones are assumed, which have about one
    sample a voxel. docs/performance.md compares the estimate with a measured peak.
    """
    voxels, virtual = math.prod(grid.shape), min(coils, settings.virtual_coils or coils)
    is_large = samples is not None and samples > MOST_HELD
    samples = voxels if samples is None else samples
    # In bytes, of which a complex64 takes 8. A voxel has the maps, the coils' images in hybrid space
    # (eight lanes, oversampled by 1.25 along read), and about a dozen images of the solver.
    per_voxel = 8 * virtual + 82 + 100
    if settings.motion == "nonrigid":  # each state's field and gain, and the warp's oversampled grids
        per_voxel += 16 * (1 if is_large else max(settings.states, settings.bins)) + 80
    # A sample is held as received, twice in virtual coils (plain and weighted), and in the gridding's sorted order.
    per_sample = _received_bytes(coils) + 2 * 8 * virtual + 20
    # With some settings, the coils' covariance or the refinement's history outgrows the final solve.
    covariance = 16 * virtual**2 * math.prod(grid.coarsened(settings.coil_map_resolution_mm).shape)
    refinement = (per_voxel + 300) * math.prod(grid.coarsened(settings.refinement_voxel_mm).shape)
    largest = max(voxels * per_voxel, covariance, refinement if settings.motion == "nonrigid" else 0)
    if not is_large:
        return int(LIBRARIES_BYTES + largest + samples * per_sample)
    # The solve holds the samples once, and a batch of them several times. A correction holds them twice.
    solving = largest + samples * (8 * virtual + 20) + BATCH_SAMPLES * 6 * 8 * virtual
    return int(LIBRARIES_BYTES + max(solving, (2 * samples + MOST_SAMPLES) * (8 * coils + 12)))


def _received_bytes(coils: int) -> int:
    """One sample as it is buffered, with its share of the iNAV images."""
    return 8 * coils + 60


def _limit_gb(settings: Settings) -> float:
    return settings.memory_limit_gb or usable_memory_bytes() / 1e9


def check_memory(grid: Grid, coils: int, settings: Settings, samples: int | None = None) -> None:
    """Raises TooLargeError for a scan that cannot fit, if it has so many imaging `samples` in each coil."""
    needed_gb = memory_needed_bytes(grid, coils, settings, samples) / 1e9
    if needed_gb > (limit_gb := _limit_gb(settings)):
        need = "needs about" if samples is None else f"and {samples:,} samples or more needs at least"
        raise TooLargeError(
            f"A {' x '.join(map(str, grid.shape[::-1]))} scan with {coils} coils {need} {needed_gb:.1f} GB of "
            f"memory, and {limit_gb:.1f} GB can be used. Use a larger machine, fewer states or virtual_coils, or "
            "--motion translation; or raise memory_limit_gb to try all the same."
        )


class Tenant:
    """A scan that shares this process's memory with the others that are within their `with` block.

    All hold their samples, but they are solved in turn.
    """

    _present: ClassVar[set["Tenant"]] = set()
    _lock = threading.Lock()

    def __init__(self) -> None:
        self._held_bytes = self._solving_bytes = 0

    def __enter__(self) -> Self:
        with self._lock:
            self._present.add(self)
        return self

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._present.discard(self)

    def claim(self, held_bytes: int, needed_bytes: int, limit_gb: float) -> None:
        """Raises TooLargeError if the scans would no longer fit together. `needed_bytes` is this one's peak alone."""
        with self._lock:
            self._held_bytes, self._solving_bytes = held_bytes, needed_bytes - held_bytes
            scans = self._present | {self}
            needed_gb = (sum(each._held_bytes for each in scans) + max(each._solving_bytes for each in scans)) / 1e9
            if needed_gb > limit_gb:
                self._present.discard(self)  # At once, so that no other scan is refused on its account.
                raise TooLargeError(
                    f"Together with the scans that are under way, this one needs at least {needed_gb:.1f} GB of "
                    f"memory, and {limit_gb:.1f} GB can be used. Reconstruct it once they have finished."
                )


class SampleLimit:
    """Checks a count of imaging samples that grows as a scan comes in."""

    def __init__(self, grid: Grid, settings: Settings, tenant: Tenant | None = None) -> None:
        self._grid, self._settings, self._tenant, self._due = grid, settings, tenant, 0.0

    def check(self, coils: int, samples: int) -> None:
        """Raises TooLargeError once so many `samples` in each coil cannot fit, alone or beside the other tenants."""
        if coils * samples > self._due:
            self._due, grid, settings = RECHECK_GROWTH * coils * samples, self._grid, self._settings
            check_memory(grid, coils, settings, samples)
            if self._tenant:
                needed_bytes = memory_needed_bytes(grid, coils, settings, samples)
                self._tenant.claim(samples * _received_bytes(coils), needed_bytes, _limit_gb(settings))
