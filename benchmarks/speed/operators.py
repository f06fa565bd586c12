"""The SENSE normal operator of one bin, and the warp, against their peers: on the CPU, and on a GPU if there is one."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from importlib.util import find_spec
from typing import Any

import finufft
import numpy as np

from nrmc_core import Settings
from nrmc_core.arrays import Array, ComplexArray, RealArray, Shape
from nrmc_core.operators import Sense, Warp
from nrmc_core.runtime import backend
from nrmc_core.runtime.threads import thread_count
from nrmc_core.simulation import PROTOCOLS, Protocol
from nrmc_core.simulation.playout import play
from speed.timing import seconds

Work = Callable[[], Array]
Routes = dict[str, Callable[[], Work]]
"""By name, a function that plans the work."""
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


def report(protocol: Protocol, device: str | None = None) -> None:
    """On `device`, cpu or cuda, or else on each that there is."""
    on_gpu, on_cpu = device != "cpu" and _has_gpu(), device != "cuda"
    if not (on_gpu or on_cpu):
        raise SystemExit(1)
    image, maps, trajectory = problem = _one_bin(protocol)
    print("\nErrors are for a white-noise image, the hardest case.")
    title = f"SENSE normal operator: {image.shape}, {len(maps)} coils, {len(trajectory)} samples"
    exact = _finufft_normal(*problem, 2e-5, oversampling=2)()
    if on_gpu:
        routes = _sense_routes(backend.to_device(image), backend.to_device(maps), backend.to_device(trajectory))
        _compare(f"{title}, on the GPU", routes, exact)
        del routes
    if on_cpu:
        ours_s = _compare(f"{title}, on the CPU", _sense_routes(*problem), exact)
        if find_spec("sigpy"):  # It is too slow there to take turns, or to do every coil.
            _sigpy_normal(image[:8, :8, :8].copy(), maps[:1, :8, :8, :8], trajectory[:8])()  # compiles its kernels
            spent_s = len(maps) * seconds(_sigpy_normal(image, maps[:1], trajectory), repeats=1, warm=True)
            print(f"  SigPy, one coil times {len(maps)}: {spent_s:.1f} s ({spent_s / ours_s:.1f} x)")

    phases = np.indices(image.shape, np.float32) / np.float32(25)
    field = 4 * np.sin(phases[::-1] + phases[1])
    exact = _finufft_warp(image, field, 2e-5, oversampling=2)()
    if on_gpu:
        _compare("Warp, forward, on the GPU", _warp_routes(backend.to_device(image), backend.to_device(field)), exact)
    if on_cpu:
        _compare("Warp, forward, on the CPU", _warp_routes(image, field), exact)


def _has_gpu() -> bool:
    try:
        gpu = backend.describe_gpu()
    except Exception as error:  # drivers and loaders share no error class
        print(f"GPU: none ({error})")
        return False
    print(f"GPU: {gpu or 'none (CuPy is not installed)'}")
    return gpu is not None


def _sense_routes(image: ComplexArray, maps: ComplexArray, trajectory: RealArray) -> Routes:
    problem = image, maps, trajectory
    routes: Routes = {f"nrmc at {each:g}": partial(_our_normal, *problem, each) for each in TOLERANCES}
    if library := _finufft_name(image):
        routes |= {f"{library} at {each:g}": partial(_finufft_normal, *problem, each) for each in TOLERANCES}
    if backend.on_host(image) and find_spec("bartorch"):
        routes["BART, A.H @ A"] = partial(_bart_normal, *problem)
    if not backend.on_host(image) and find_spec("sigpy"):
        routes["SigPy"] = partial(_sigpy_normal, *problem)
    return routes


def _warp_routes(image: ComplexArray, field: RealArray) -> Routes:
    routes: Routes = {f"nrmc at {each:g}": partial(_our_warp, image, field, each) for each in TOLERANCES}
    if library := _finufft_name(image):
        for each in (*TOLERANCES, 3e-3, 3e-4):
            routes[f"{library} at {each:g}"] = partial(_finufft_warp, image, field, each)
    return routes


def _finufft_name(array: Array) -> str | None:
    """That of the library for this array's device, if it is installed."""
    return "FINUFFT" if backend.on_host(array) else "cuFINUFFT" if find_spec("cufinufft") else None


def _compare(title: str, routes: Routes, exact: Array) -> float:
    """Print each route's time, against the first's, and its error. Planning is not timed."""
    print(title, flush=True)
    works, errors = {}, {}
    for name, plan in routes.items():
        try:
            work = partial(_to_the_end, plan())
            found = backend.to_host(work())
        except Exception as error:  # A peer may be built for another CUDA, which must not cost the other rows.
            if name.startswith("nrmc"):
                raise
            print(f"  {name}: failed ({type(error).__name__}: {error!s:.200})")
            continue
        found = found * (np.vdot(found, exact) / np.vdot(found, found) if name.startswith("BART") else 1)  # own scale
        works[name], errors[name] = work, np.linalg.norm(found - exact) / np.linalg.norm(exact)
    # They take turns, so that a slow spell of the machine falls on all alike. Each turn starts with an untimed call,
    # since the call that follows another library's is slower.
    times_s = np.median([[seconds(work, repeats=1) for work in works.values()] for _ in range(TURNS)], 0)
    for name, spent_s in zip(works, times_s, strict=True):
        print(f"  {name}: {1e3 * spent_s:.1f} ms ({spent_s / times_s[0]:.1f} x), error {errors[name]:.1e}", flush=True)
    return float(times_s[0])


def _to_the_end(work: Work) -> Array:
    """A call only queues a GPU's work, so that is waited for."""
    result = work()
    if not backend.on_host(result):
        backend.wait_for_device()
    return result


def _our_normal(image: Array, maps: ComplexArray, trajectory: RealArray, tolerance: float) -> Work:
    return partial(Sense(maps, trajectory, tolerance=tolerance).normal, image)


def _our_warp(image: Array, field: RealArray, tolerance: float) -> Work:
    return partial(Warp(field, tolerance).forward, image)


def _plan(kind: int, sign: int, shape: Shape, radians: RealArray, tolerance: float, oversampling: float) -> Any:
    options: dict[str, Any] = {"eps": tolerance, "isign": sign, "dtype": "complex64", "upsampfac": oversampling}
    if backend.on_host(radians):
        plan = finufft.Plan(kind, shape, nthreads=thread_count(), **options)
    else:
        import cufinufft

        plan = cufinufft.Plan(kind, shape, **options)
    plan.setpts(*backend.namespace(radians).ascontiguousarray(radians, np.float32))
    return plan


def _finufft_normal(
    image: Array, maps: ComplexArray, trajectory: RealArray, tolerance: float, oversampling: float = 1.25
) -> Work:
    there, back = (
        _plan(kind, sign, image.shape, 2 * np.pi * trajectory.T, tolerance, oversampling)
        for kind, sign in ((2, -1), (1, 1))
    )
    return lambda: reduce(operator.add, (coil.conj() * back.execute(there.execute(coil * image)) for coil in maps))


def _finufft_warp(image: Array, field: RealArray, tolerance: float, oversampling: float = 1.25) -> Work:
    cycles = (np.indices(image.shape) + backend.to_host(field)).reshape(3, -1) / np.array(image.shape)[:, None]
    radians = backend.to_device_of(image, 2 * np.pi * (cycles - cycles.round()))
    plan = _plan(2, 1, image.shape, radians, tolerance, oversampling)
    scaled = image / image.size  # A library's own FFT does this for nothing, so it is not timed.

    def warp() -> Array:
        spectrum = backend.namespace(image).fft.fftshift(backend.fft(scaled))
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


def _sigpy_normal(image: Array, maps: ComplexArray, trajectory: RealArray) -> Work:
    """With its default kernel, which has our width and oversampling. Its transforms are scaled to be unitary."""
    import sigpy

    cells = trajectory * backend.to_device_of(trajectory, np.array(image.shape, np.float32))

    def pair(coil: ComplexArray) -> Array:
        return coil.conj() * sigpy.nufft_adjoint(sigpy.nufft(coil * image, cells), cells, image.shape)

    return lambda: reduce(operator.add, map(pair, maps)) * image.size
