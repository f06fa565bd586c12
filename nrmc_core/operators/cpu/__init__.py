"""Numba kernels behind the SENSE and warp operators on a CPU."""
