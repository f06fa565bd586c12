"""The SENSE normal operator of one bin, and the warp, against their peers."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from importlib.util import find_spec

import finufft
import numpy as np
import scipy.fft

from nrmc_core import Settings
from nrmc_core.arrays import Array, ComplexArray, RealArray, Shape
from nrmc_core.operators import Sense, Warp
from nrmc_core.simulation import PROTOCOLS, Protocol
from nrmc_core.simulation.playout import play
from nrmc_core.threads import thread_count
from speed.timing import seconds

Work = Callable[[], Array]
TOLERANCES = Settings().tolerance, 1e-3
TURNS = 7


def pair_seconds() -> float:
    """The unit of the wait: FINUFFT's forward and adjoint SENSE of one bin at the paper's size, at tolerance 0.01."""
    return seconds(_finufft_normal(*_one_bin(PROTOCOLS["paper"]), 1e-2), repeats=3)


def _one_bin(protocol: Protocol) -> tuple[ComplexArray, ComplexArray, RealArray]:
    """An image and maps of white noise, and a quarter of the cones."""
    grid, random = protocol.grid, np.random.default_rng(0)
    cones = play(protocol)[0].stated[::4]
    noise = random.standard_normal((1 + protocol.coils, *grid.shape, 2), np.float32).view(np.complex64)[..., 0]
    return noise[0], noise[1:], (cones.reshape(-1, 3) * grid.voxel_mm).astype(np.float32)


def report(protocol: Protocol) -> None:
    grid, problem = protocol.grid, _one_bin(protocol)
    image, maps, trajectory = problem
    print("\nErrors are for a white-noise image, the hardest case.")
    print(f"SENSE normal operator: {grid.shape}, {len(maps)} coils, {len(trajectory)} samples")
    routes = {f"nrmc at {tolerance:g}": partial(_our_normal, *problem, tolerance) for tolerance in TOLERANCES}
    routes |= {f"FINUFFT at {tolerance:g}": partial(_finufft_normal, *problem, tolerance) for tolerance in TOLERANCES}
    if find_spec("bartorch"):
        routes["BART, A.H @ A"] = partial(_bart_normal, *problem)
    ours_s = _compare(routes, _finufft_normal(*problem, 2e-5, oversampling=2)())
    if find_spec("sigpy"):
        spent_s = len(maps) * _sigpy_seconds(image, trajectory)
        print(f"  SigPy, one coil times {len(maps)}: {spent_s:.1f} s ({spent_s / ours_s:.1f} x)")

    print("Warp, forward")
    phases = np.indices(grid.shape, np.float32) / np.float32(25)
    field = 4 * np.sin(phases[::-1] + phases[1])
    routes = {f"nrmc at {tolerance:g}": partial(_our_warp, image, field, tolerance) for tolerance in TOLERANCES}
    for tolerance in (*TOLERANCES, 3e-3, 3e-4):
        routes[f"FINUFFT at {tolerance:g}"] = partial(_finufft_warp, image, field, tolerance)
    _compare(routes, _finufft_warp(image, field, 2e-5, oversampling=2)())


def _compare(routes: Mapping[str, Callable[[], Work]], exact: Array) -> float:
    """Print each route's time, against the first's, and its error. Planning is not timed."""
    works, errors = {name: plan() for name, plan in routes.items()}, {}
    for name, work in works.items():
        found = work()
        found = found * (np.vdot(found, exact) / np.vdot(found, found) if name.startswith("BART") else 1)  # own scale
        errors[name] = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    # They take turns, so that a slow spell of the machine falls on all alike. Each turn starts with an untimed call,
    # since the call that follows another library's is slower.
    times_s = np.median([[seconds(work, repeats=1) for work in works.values()] for _ in range(TURNS)], 0)
    for name, spent_s in zip(works, times_s, strict=True):
        print(f"  {name}: {spent_s:.2f} s ({spent_s / times_s[0]:.1f} x), error {errors[name]:.1e}", flush=True)
    return float(times_s[0])


def _our_normal(image: Array, maps: ComplexArray, trajectory: RealArray, tolerance: float) -> Work:
    return partial(Sense(maps, trajectory, tolerance=tolerance).normal, image)


def _our_warp(image: Array, field: RealArray, tolerance: float) -> Work:
    return partial(Warp(field, tolerance).forward, image)


def _plan(
    kind: int, sign: int, shape: Shape, radians: RealArray, tolerance: float, oversampling: float
) -> finufft.Plan:
    plan = finufft.Plan(
        kind, shape, eps=tolerance, isign=sign, dtype="complex64", upsampfac=oversampling, nthreads=thread_count()
    )
    plan.setpts(*np.ascontiguousarray(radians, np.float32))
    return plan


def _finufft_normal(
    image: Array, maps: ComplexArray, trajectory: RealArray, tolerance: float, oversampling: float = 1.25
) -> Work:
    there, back = (
        _plan(kind, sign, image.shape, 2 * np.pi * trajectory.T, tolerance, oversampling)
        for kind, sign in ((2, -1), (1, 1))
    )
    return lambda: reduce(np.add, (coil.conj() * back.execute(there.execute(coil * image)) for coil in maps))


def _finufft_warp(image: Array, field: RealArray, tolerance: float, oversampling: float = 1.25) -> Work:
    cycles = (np.indices(image.shape) + field).reshape(3, -1) / np.array(image.shape)[:, None]
    plan = _plan(2, 1, image.shape, 2 * np.pi * (cycles - cycles.round()), tolerance, oversampling)

    def warp() -> Array:
        spectrum = scipy.fft.fftshift(scipy.fft.fftn(image, norm="forward", workers=thread_count()))
        return plan.execute(spectrum).reshape(image.shape)

    return warp


def _bart_normal(image: Array, maps: ComplexArray, trajectory: RealArray) -> Work:
    """As a pair of transforms, which at this size is quicker than its Toeplitz form."""
    import bartorch
    import torch

    bartorch.set_num_threads(thread_count())
    cells = torch.from_numpy((trajectory * image.shape)[None, :, ::-1].astype(np.float32))
    sense = bartorch.linop.NoncartesianSense(torch.from_numpy(maps), image.shape, traj=cells, toeplitz=False)
    return lambda: sense.H(sense(torch.from_numpy(image))).numpy()


def _sigpy_seconds(image: Array, trajectory: RealArray) -> float:
    import sigpy

    def pair(image: Array, cells: Array) -> Array:
        return sigpy.nufft_adjoint(sigpy.nufft(image, cells), cells, image.shape)

    cells = (trajectory * image.shape).astype(np.float32)
    pair(image[:8, :8, :8].copy(), cells[:8])  # compiles its kernels
    return seconds(partial(pair, image, cells), repeats=1, warm=True)
