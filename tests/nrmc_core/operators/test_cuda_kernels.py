"""The CUDA source that ships: compiled by NVIDIA's compilers, and run on the CPU under the sanitizers."""

import ctypes
import os
import re
import subprocess
import sys
from functools import cache
from importlib.metadata import distributions
from importlib.resources import files
from pathlib import Path

import cuda_on_cpu
import kernel_checks
import numpy as np
import pytest
from gpu_stand_in import gpu, stand_in_gpu
from outside_tools import require

from nrmc_core.operators.gpu.gridding import RUN
from nrmc_core.operators.gpu.launch import cuda_kernel, launch, source
from nrmc_core.operators.taps import WIDEST
from nrmc_core.runtime.backend import to_device

SOURCES = [file.name for file in files("nrmc_core.operators.gpu").iterdir() if file.name.endswith(".cu")]
COMPILERS = {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"}
TESTS = Path(kernel_checks.__file__).parent


@cache
def nvrtc(cuda):
    installed = [file for package in distributions(name=COMPILERS[cuda]) for file in package.files]
    require(installed, COMPILERS[cuda])
    # The compiler opens the first by its name alone, and so finds it only if it is loaded already.
    for name in "libnvrtc-builtins.so", "libnvrtc.so":
        library = ctypes.CDLL(str(next(file for file in installed if file.name.startswith(name)).locate()))
    return library


def compiled(code, cuda, architecture):
    """The assembler's report and the PTX, from a compilation with CuPy's options."""
    library, program, size = nvrtc(cuda), ctypes.c_void_p(), ctypes.c_size_t()
    options = b"--std=c++17", b"-ftz=true", b"-default-device", b"--ptxas-options=-v", b"-arch=sm_%d" % architecture
    assert not library.nvrtcCreateProgram(ctypes.byref(program), code.encode(), None, 0, None, None)
    failed, texts = library.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options)), []
    for part in "ProgramLog", "PTX":
        library[f"nvrtcGet{part}Size"](program, ctypes.byref(size))
        library[f"nvrtcGet{part}"](program, text := ctypes.create_string_buffer(size.value))
        texts.append(text.value.decode())
    library.nvrtcDestroyProgram(ctypes.byref(program))
    assert not failed, texts[0]
    return texts


@pytest.mark.parametrize(("cuda", "architecture"), [(12, 60), (12, 90), (13, 75), (13, 120)])
@pytest.mark.parametrize("file", SOURCES)
def test_each_kernel_compiles_for_old_and_new_cards_and_stays_in_registers(file, cuda, architecture):
    # The usual width for every card. The others, which take longer, for one.
    others = [(3, 2), (4, 1), *((width, 2) for width in range(5, WIDEST + 1))]
    for width, parts in [(4, 2), *others * ((file, architecture) == ("gridding.cu", 90))]:
        code = source(file, WIDTH=width, PARTS=parts, RUN=RUN)
        report, _ = compiled(code, cuda, architecture)
        assert not re.search(r"\(\d+\): warning", report)
        assert re.findall(r"(\d+) bytes stack frame", report) == ["0"] * len(cuda_on_cpu.kernel_names(code)) != []


def test_no_threads_depend_on_each_other_which_a_cpu_could_not_show():
    gridding, padding = (
        compiled(source(file, WIDTH=4, PARTS=2, RUN=RUN), 13, 90)[1] for file in ("gridding.cu", "padding.cu")
    )
    assert not re.search(r"\.shared|\bbar(rier)?\.|\bshfl\.", gridding + padding)
    (spread,) = (entry for entry in gridding.split(".entry ") if entry.startswith("spread"))
    assert re.search(r"(atom|red)\.global\S*\.add\.f32", spread) and "st.global" not in spread


def sanitized(*arguments):
    environment = cuda_on_cpu.sanitizer_environment()
    environment["PYTHONPATH"] = os.pathsep.join(map(str, [TESTS.parent, TESTS]))
    command = [sys.executable, "-m", "kernel_checks", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)


def test_the_kernels_give_the_direct_sums_under_the_sanitizers():
    run = sanitized(*kernel_checks.CHECKS)
    assert (run.returncode, run.stdout.count("passed")) == (0, len(kernel_checks.CHECKS)), run.stderr


OVERRUN, MISMATCH = "AddressSanitizer: heap-buffer-overflow", "AssertionError"
EITHER = "AddressSanitizer|AssertionError"
FAULTS = {
    "overrun of the samples": ("crowding", "point >= points", "point > points", OVERRUN),
    "overrun of a row": ("no_samples", "x >= voxels.width", "x > voxels.width", OVERRUN),
    "overrun of a run": ("crowding", "start + RUN : points", "start + RUN : points + 1", OVERRUN),
    "swapped arguments": ("sense_of_any_shape", "offset_in(voxels, z, y, x)", "offset_in(voxels, z, x, y)", EITHER),
    "swapped parameters": ("crowding", "Index channels, Index first", "Index first, Index channels", EITHER),
    "wrong sign": ("sense_of_any_shape", "value.y * map.x - value.x", "value.y * map.x + value.x", MISMATCH),
    "narrow index": (
        "gridding_at_512_cubed",
        "+= blockIdx.y * size_of(cells)",
        "+= (int)(blockIdx.y * size_of(cells))",
        "integer overflow",
    ),
}


@pytest.mark.parametrize(("check", "old", "new", "report"), FAULTS.values(), ids=FAULTS)
def test_a_planted_fault_is_caught(check, old, new, report):
    run = sanitized(check, "--plant", old, new)
    assert run.returncode and re.search(report, run.stderr), run.stderr


@pytest.mark.parametrize("check", kernel_checks.ON_ANY_GPU)
def test_the_kernels_give_the_direct_sums_on_a_real_gpu(check):
    with gpu("real"):
        import cupy

        with cupy.cuda.using_allocator(None):  # Within CuPy's pool, NVIDIA's sanitizer would miss an overrun.
            check()


@pytest.mark.parametrize(
    ("index", "wrong", "message"),
    [
        (0, lambda grid: grid.astype(np.float64), "takes"),
        (0, lambda grid: grid[::2], "C-contiguous"),
        (0, lambda grid: grid.get(), "size one"),
        (1, lambda cells: 8, "takes"),
        (3, np.int32, "takes"),
    ],
)
def test_the_stand_in_refuses_arguments_that_a_gpu_would_misread(index, wrong, message):
    with stand_in_gpu():
        grid, values, positions, table = (to_device(np.ones(n, np.float32)) for n in (512, 1, 3, 4096 * 4))
        kernel = cuda_kernel("gridding.cu", "interpolate", WIDTH=4, PARTS=1, RUN=RUN)
        arguments = [grid, (8, 8, 8), values, 1, 0, positions, 1, None, table]
        launch(kernel, (1,), 1, *arguments)
        assert values.get() == 64
        arguments[index] = wrong(arguments[index])
        with pytest.raises(TypeError, match=message):
            launch(kernel, (1,), 1, *arguments)
