"""A whole scan on the GPU, measured: each stage's time and memory, the speed of a pass, and parity with the CPU."""

import math
import statistics
import timeit
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from nrmc_core.data.scan import Scan
from nrmc_core.encoding.problem import Problem
from nrmc_core.encoding.state import State
from nrmc_core.operators import nufft, warp
from nrmc_core.operators.taps import gridding_kernel
from nrmc_core.pipeline import solve
from nrmc_core.reconstruction import estimate_scan, reconstruct
from nrmc_core.runtime import backend
from nrmc_core.runtime.device import relative_difference
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.run import Run
from nrmc_core.settings import Settings

LARGEST_WHOLE_DIFFERENCE = 0.02
"""Relative, for images whose motion each device has fitted for itself. That fit amplifies rounding."""
COPIED_BYTES = 2**28
"""Several times the largest cache of a GPU, so that a copy shows the speed of its memory."""


class StageJournal(Journal):
    """Also keeps `device_bytes`: the most that was in use on the GPU, for each stage that ran there."""

    def __init__(self) -> None:
        super().__init__()
        self.device_bytes: dict[str, int] = {}
        self._stage = ""

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        self._stage = name
        with super().timed(name):
            yield

    def note_allocation(self, used_bytes: int) -> None:
        self.device_bytes[self._stage] = max(self.device_bytes.get(self._stage, 0), used_bytes)


@dataclass(frozen=True)
class PassSpeed:
    """Of one pass over the data: the model and its adjoint, for all states."""

    seconds: float
    least_bytes: int
    bytes_per_s: float
    """Read and written, by a plain copy on the same card."""

    @property
    def floor_s(self) -> float:
        return self.least_bytes / self.bytes_per_s


def whole_difference(scan: Scan, settings: Settings, journal: Journal) -> float:
    """Of the GPU's image from the CPU's, when each does all of the work. The `journal` is the GPU's."""
    expected = reconstruct(scan, replace(settings, device="cpu")).image
    return relative_difference(reconstruct(scan, replace(settings, device="cuda"), journal=journal).image, expected)


class GpuRun:
    """One reconstruction on the GPU, kept so that its final solve can be compared and timed."""

    def __init__(self, scan: Scan, settings: Settings) -> None:
        self.journal = StageJournal()
        with backend.watching_device_memory(self.journal.note_allocation):
            self._run = Run.start(replace(settings, device="cuda"), self.journal)
            self._estimate = estimate_scan(scan, self._run)
            self._image = solve(self._estimate, self._run).image

    def against_cpu(self) -> tuple[float, float]:
        """The image's difference from the CPU's with the same motion, and the seconds of the CPU's solve."""
        run = Run.start(replace(self._run.settings, device="cpu"))
        expected = solve(self._estimate, run, is_final=False).image
        seconds = run.journal.stage_seconds[f"{self._estimate.solvable[1].kind} solve"]
        return relative_difference(self._image, expected), seconds

    def pass_speed(self) -> PassSpeed:
        problem, motion = self._estimate.solvable
        problem, states = problem.on(backend.to_device), motion.states
        rate, image = _copy_rate(), backend.to_device(self._image)
        least_squares = problem.least_squares(states)
        # A pass ends by fetching its misfit, so the GPU has finished when it returns. The first one makes the plans.
        times_s = timeit.repeat(lambda: least_squares.descent(image), number=1, repeat=4)[1:]
        return PassSpeed(statistics.median(times_s), least_pass_bytes(problem, states), rate)


def least_pass_bytes(problem: Problem, states: Sequence[State]) -> int:
    """What a pass must move through memory, if each step reads its input once and writes its output once.

    An oversampled grid is written, transformed by one read and one write along each axis, and read.
    """
    shape, coils = problem.grid.shape, len(problem.model.coil_maps)
    sense_cells, warp_cells = (
        math.prod(gridding_kernel(problem.model.tolerance, each.OVERSAMPLING).grid_shape(shape))
        for each in (nufft, warp)
    )
    voxels, visits = math.prod(shape), 2 + 2 * sum(n > 1 for n in shape)
    sense = len(states) * 8 * (coils * (visits * sense_cells + voxels) + voxels)
    samples = problem.data.sample_count * (8 * coils + 16)  # A point also has three coordinates and a weight.
    # The warps share their oversampling. Each then reads that grid, and has a value and a point for every voxel.
    warps = sum(state.deformation is not None for state in states)
    warping = 8 * visits * warp_cells + warps * (8 * warp_cells + (8 + 16) * voxels) if warps else 0
    return 2 * (sense + samples + warping)


def _copy_rate() -> float:
    array, copies = backend.to_device(np.ones(COPIED_BYTES // 4, np.float32)), 16
    target = array.copy()

    def copy() -> None:
        for _ in range(copies):
            backend.namespace(array).copyto(target, array)  # The driver's copy; `copy` has half its speed.
        backend.wait_for_device()

    return 2 * copies * COPIED_BYTES / min(timeit.repeat(copy, number=1, repeat=3))
