"""The operators on an NVIDIA GPU: our CUDA kernels, launched through CuPy, and cuFFT.

The kernels use no shared memory and no barriers. Their threads can therefore run one after another, which is how the
tests run the same source on a CPU.
"""
