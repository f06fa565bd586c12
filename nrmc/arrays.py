"""Plain arrays as the header and the readouts of a file, so that they are read, and checked, exactly as one is."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gadgets.mrd.acquisition import NAVIGATION, Acquisition
from gadgets.mrd.scan_writer import acquisition_heads, noise_readouts, numbered
from nrmc_core.arrays import Array, ComplexArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError

LAYOUTS = {
    "sigpy": ("[coil, readout, sample]", "[readout, sample, axis]"),
    "bart": ("[1, sample, readout, coil]", "[axis, sample, readout]"),
}
"""How each toolbox holds k-space and its coordinates. SigPy's axes are (z, y, x), and BART's are (x, y, z)."""
TICK_MS = 0.025
"""The unit of the time stamps: finer than any repetition time, and coarse enough for a day to fit their 32 bits."""
LONGEST_SCAN_S = 12 * 3600
LONGEST_REPETITION_S = 2.0
"""Even one readout a heartbeat comes sooner. A repetition time in milliseconds is seldom a smaller number."""


class ArrayBlock(NamedTuple):
    """All readouts of one role."""

    data: ComplexArray
    """[coil, readout, sample] complex64."""
    trajectory: RealArray
    """[readout, sample, 2 or 3] float32, ordered (read, phase, slice) as in a file."""
    times_s: RealArray
    """[readout]"""

    @staticmethod
    def of(kspace: ArrayLike, coordinates: ArrayLike, times_s: ArrayLike, layout: str, what: str) -> "ArrayBlock":
        """Raises InputError, which calls them `what`, unless the arrays fit the `layout` and each other."""
        data, trajectory, times = (_numbers(each, what) for each in (kspace, coordinates, times_s))
        given = f"its k-space is {data.shape}, its coordinates {trajectory.shape} and its times {times.shape}"
        if layout == "bart":
            data, trajectory = _leading(data, 4), _leading(trajectory, 3).T
            data = data[0].T if len(data) == 1 else data
        else:
            trajectory = trajectory[..., ::-1] if trajectory.ndim else trajectory
        fits = data.ndim == trajectory.ndim == 3 and data.size and trajectory.shape[2] in (2, 3)
        if not (fits and data.shape[1:] == trajectory.shape[:2] and times.shape == data.shape[1:2]):
            raise InputError(
                f"The {what} does not fit the layout {layout}: {given}. Give {', '.join(LAYOUTS[layout])} with 2 or 3 "
                "axes, and [readout]."
            )
        if not np.iscomplexobj(data):
            raise InputError(f"The k-space of the {what} is real. Give complex samples.")
        if np.iscomplex(trajectory).any() or np.iscomplex(times).any() or not np.isfinite(times).all():
            raise InputError(f"The coordinates and the times of the {what} must be real, and the times finite.")
        return ArrayBlock(data, trajectory.real, times.real.astype(float))


def grid_of(shape: Sequence[int], fov_mm: Sequence[float], layout: str, what: str) -> Grid:
    """From a `shape` and a field of view in the order of the `layout`'s axes. With two axes, there is one slice."""
    sizes, lengths_mm = (_numbers(each, what).astype(float) for each in (shape, fov_mm))
    is_sound = sizes.shape == lengths_mm.shape and sizes.shape in ((2,), (3,)) and (sizes % 1 == 0).all()
    if not (is_sound and (sizes > 0).all() and (lengths_mm > 0).all() and np.isfinite(lengths_mm).all()):
        raise InputError(f"The {what} needs a shape of 2 or 3 whole numbers, and as many lengths in mm, all positive.")
    if layout == "bart":
        sizes, lengths_mm = sizes[::-1], lengths_mm[::-1]
    if len(sizes) == 2:
        sizes, lengths_mm = np.append(1, sizes), np.append((lengths_mm / sizes).max(), lengths_mm)
    return Grid(tuple(sizes.astype(int)), tuple(lengths_mm))


def geometry_of(directions: ArrayLike | None, position_mm: ArrayLike) -> RealArray:
    """[4, 3] the read, phase and slice directions, which are zero if they are not known, and then the position."""
    vectors = np.zeros((3, 3)) if directions is None else _numbers(directions, "directions")
    centre_mm = _numbers(position_mm, "position")
    is_sound = vectors.shape == (3, 3) and centre_mm.shape == (3,) and np.isfinite(centre_mm).all()
    if not (is_sound and (directions is None or np.allclose(vectors @ vectors.T, np.eye(3), atol=0.01))):
        raise InputError("Give directions as three orthonormal rows of three numbers, and position_mm as one row.")
    return np.vstack([vectors, centre_mm]).real


def as_acquisitions(
    imaging: ArrayBlock, inav: ArrayBlock | None, noise: ArrayLike | None, dwell_s: float | None, geometry: RealArray
) -> Iterator[Acquisition]:
    """The noise [coil, sample], and then the readouts in order of time, with the `geometry` of `geometry_of`.

    Raises InputError before it yields any.
    """
    blocks, coils, dwell_us = [imaging, inav] if inav else [imaging], len(imaging.data), 1e6 * (dwell_s or 0)
    times_s = np.concatenate([block.times_s for block in blocks])
    if np.ptp(times_s) > LONGEST_SCAN_S or not 0 <= dwell_us <= 1000:
        raise InputError("The times span over 12 hours, or dwell_s is not between 0 and 1 ms. Give both in seconds.")
    if len(gaps_s := np.diff(np.sort(times_s))) and (np.median(gaps_s) >= LONGEST_REPETITION_S or (gaps_s == 1).all()):
        raise InputError(f"The readouts are {np.median(gaps_s):g} s apart. Give seconds, not milliseconds or counts.")
    noise = np.empty((coils, 0)) if noise is None else _numbers(noise, "noise")
    if noise.ndim != 2 or len(noise) != coils:
        raise InputError(f"The noise must be [{coils} coils, sample] in either layout, not {noise.shape}.")

    readouts = []
    for space, block in enumerate(blocks):
        lengths = np.full(len(block.times_s), block.data.shape[2])
        heads = acquisition_heads(lengths, len(block.data), NAVIGATION * space, dwell_us)
        heads["encoding_space_ref"], heads["trajectory_dimensions"] = space, block.trajectory.shape[2]
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"], heads["position"] = geometry
        # A stamp of 0 would mean that none was set.
        heads["acquisition_time_stamp"] = 1 + np.rint((block.times_s - times_s.min()) * 1000 / TICK_MS)
        readouts += [(head, block, row) for row, head in enumerate(heads)]

    def in_order() -> Iterator[Acquisition]:
        yield from noise_readouts(noise.astype(np.complex64), dwell_us)
        for head, block, row in map(readouts.__getitem__, np.argsort(times_s, kind="stable")):
            trajectory = block.trajectory[row].astype(np.float32, order="C")
            yield Acquisition(head, trajectory, block.data[:, row].astype(np.complex64, order="C"))

    return numbered(in_order())


def _numbers(values: ArrayLike, what: str) -> Array:
    try:
        if (array := np.asarray(values)).dtype.kind in "iufc":
            return array
    except (ValueError, TypeError):
        pass
    raise InputError(f"The {what} must be given as NumPy arrays of numbers, with one length along each axis.")


def _leading(array: Array, count: int) -> Array:
    """With `count` dimensions where that only adds or drops trailing ones of length 1, as BART's files have them."""
    shape = (*array.shape, *[1] * count)[:count]
    return array.reshape(shape) if np.prod(shape) == array.size else array
