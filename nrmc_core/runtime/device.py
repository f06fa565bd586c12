"""Whether a GPU can be trusted, and the way back to the CPU when it fails."""

import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from nrmc_core.arrays import Array
from nrmc_core.calibration.density import density_weights
from nrmc_core.errors import InputError
from nrmc_core.operators import LinearOperator, Nufft, Sense, Warp, Wavelet, stack
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime import backend
from nrmc_core.runtime.backend import Place
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.steps import Steps, Value, Yielded, all_at_once
from nrmc_core.settings import Settings
from nrmc_core.solvers import fista, wavelet_l1

LARGEST_DIFFERENCE = 1e-3
"""Relative. Rounding gives about 1e-6, and a wrong sign, order or scale gives about 1."""


@dataclass(frozen=True)
class GpuCheck:
    installed: bool
    """Whether CuPy is."""
    gpu: str = ""
    """What was found."""
    differences: dict[str, float] = field(default_factory=dict)
    """From the CPU, relative, by operator."""
    problem: str = ""
    """Why the GPU cannot be used; empty if it can."""


_checking = threading.Lock()


def check_gpu() -> GpuCheck:
    """Run each operator on the GPU and on the CPU, once in a process: a server must restart to see a mended GPU."""
    with _checking:
        return _check()


@cache
def _check() -> GpuCheck:
    gpu, differences = None, {}
    try:
        gpu = backend.describe_gpu()
        if gpu is None:
            return GpuCheck(False, problem="CuPy is not installed")
        on_gpu, on_cpu = _operator_outputs(backend.to_device), _operator_outputs(np.asarray)
        for (name, got), (_, expected) in zip(on_gpu, on_cpu, strict=True):
            differences[name] = relative_difference(backend.to_host(got), expected)
    except Exception as error:  # drivers, loaders and compilers share no error class
        return GpuCheck(True, gpu or "", differences, _one_line(error))
    wrong = [name for name, difference in differences.items() if not difference <= LARGEST_DIFFERENCE]
    return GpuCheck(True, gpu, differences, f"it differs from the CPU in {', '.join(wrong)}" if wrong else "")


def relative_difference(got: Array, expected: Array) -> float:
    return float(np.linalg.norm(got - expected) / np.linalg.norm(expected))


def _operator_outputs(place: Place) -> Iterator[tuple[str, Array]]:
    """What each operator makes of the same small inputs, in the memory where `place` puts them."""
    random, shape, tolerance = np.random.default_rng(0), (9, 12, 16), Settings().tolerance

    def real(*size: int) -> Array:
        return place(random.uniform(-0.5, 0.5, size).astype(np.float32))

    def complex_(*size: int) -> Array:
        return real(*size) + 1j * real(*size)

    image, trajectory = complex_(*shape), real(2000, 3)
    sense = Sense(complex_(2, *shape), trajectory, real(2000) + 1, tolerance)
    warps = [Warp(4 * real(3, *shape), tolerance) for _ in range(2)]
    model = stack(sense @ warp for warp in warps)
    # On the CPU, `Nufft` has FINUFFT's taps and not ours, so the reference is SENSE with one uniform coil.
    uniform_coil = Sense(place(np.ones((1, *shape), np.complex64)), trajectory, tolerance=tolerance)
    operators: dict[str, LinearOperator] = {
        "NUFFT": uniform_coil if backend.on_host(trajectory) else Nufft(shape, trajectory, tolerance),
        "SENSE": sense,
        "2D SENSE": Sense(complex_(9, *shape[1:]), real(200, 2), tolerance=tolerance),
        "warp": warps[0],
        "nonrigid SENSE": model,
        "wavelet": Wavelet(shape),
    }
    for name, operator in operators.items():
        yield name, operator.forward(complex_(*operator.input_shape))
        yield f"{name} adjoint", operator.adjoint(complex_(*operator.output_shape))
    yield "resampling", resample_smooth(image, (5, 17, 11))
    yield "density weights", density_weights(shape, trajectory)
    yield "FISTA", fista(model, model.forward(image), wavelet_l1(0.05, shifts=2), iterations=1)


def _one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split()):.300}".rstrip(":. ")


def require_device(setting: str) -> None:
    """Call it as a scan starts: the check is then not waited for at its end, and a missing GPU is refused at once."""
    if setting != "cpu" and (problem := check_gpu().problem) and setting == "cuda":
        raise InputError(f"No GPU can be used: {problem}. See `nrmc doctor`, or choose --device auto or cpu.")


class Device:
    """Where the steps of one scan run: on a GPU that passed the check, until it fails, and else on the CPU."""

    def __init__(self, setting: str, journal: Journal) -> None:
        require_device(setting)
        check = GpuCheck(installed=False) if setting == "cpu" else check_gpu()
        self._journal, self._on_gpu = journal, check.installed and not check.problem
        if check.installed and check.problem:
            journal.warn(Code.GPU_UNUSABLE, f"No GPU can be used ({check.problem}), so the CPU does the work.")
        journal.infer("device", f"cuda ({check.gpu})" if self._on_gpu else "cpu")

    def run(self, work: Callable[[Place], Value]) -> Value:
        """`work` returns host arrays only. If it fails on the GPU, it starts again on the CPU, like all later work."""

        def in_one_step(place: Place) -> Steps[Value]:
            yield from ()
            return work(place)

        return all_at_once(self.steps(in_one_step))

    def steps(self, work: Callable[[Place], Generator[Yielded, None, Value]]) -> Generator[Yielded, None, Value]:
        """Like `run`, for work that comes in steps."""
        if not self._on_gpu:
            return (yield from work(backend.to_host))
        try:
            return (yield from work(backend.to_device))
        except InputError:
            raise
        except Exception as error:  # CuPy, cuFFT, the compiler and the driver share no error class
            cause = _one_line(error)
        finally:
            with suppress(RuntimeError):  # after some faults, every call to the driver fails
                backend.release_device_memory()
        self._on_gpu = False
        try:
            return (yield from work(backend.to_host))
        except Exception:
            self._on_gpu = True  # What fails on both is not the GPU's fault.
            raise
        finally:
            if not self._on_gpu:
                self._journal.warn(Code.GPU_FAILED, f"The GPU failed ({cause}), so the CPU finishes the scan.")
                self._journal.infer("device", "cpu, after the GPU failed")
