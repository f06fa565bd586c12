"""The Numba kernels behind the SENSE and warp operators on a CPU.

The mathematics is that of `taps`: deapodise, zero-pad, FFT, and interpolate with a tabulated kernel. These modules
arrange it for the cache and for SIMD. Start at `packed_sense` for SENSE, and at `oversampling` and `point_gridding` for
the warp. Here a kernel's "phase" is a position between two grid cells, which picks a row of its table, and a "lane" is
one of the eight complex numbers in a vector.
"""
