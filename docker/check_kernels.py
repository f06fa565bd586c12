"""Run inside the CUDA image by check.sh: its own CuPy and compiler build the installed kernels, which needs no GPU."""

import cupyx.scipy.fft  # noqa: F401
from cupy.cuda import cufft, nvrtc

from nrmc_core.operators.gpu.gridding import RUN
from nrmc_core.operators.gpu.launch import source

print("cuFFT", cufft.getVersion(), "and NVRTC", nvrtc.getVersion())
for file in "gridding.cu", "padding.cu":
    program = nvrtc.createProgram(source(file, WIDTH=4, PARTS=2, RUN=RUN), file, [], [])
    nvrtc.compileProgram(program, ["--std=c++17", "-default-device", "-arch=sm_90"])
    print(file, len(nvrtc.getCUBIN(program)), "bytes")
