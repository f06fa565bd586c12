"""Work out a sequence's grids: the field of view that it states, and the matrix that its readouts reach."""

import math

import numpy as np

from gadgets.pulseq.kinds import ROUNDING_FRACTION, encoded_axes
from gadgets.pulseq.sequence import Sequence
from nrmc_core.arrays import IntArray, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

FORMAT, MATRIX, INAV_MATRIX = "NrmcFormat", "NrmcMatrix", "NrmcInavMatrix"
"""The names of definitions in the sequences that nrmc writes. The matrices are in the order (x, y, z)."""
FORMAT_VERSION = 1

_WIDEST_M = 2.0
"""Pulseq's FOV is in m, but some files give mm. No scanner images 2 m, so a greater number is taken to be in mm."""
_WIDEST_INFERRED_MM = 1000.0
"""A field of view that is inferred from the sample spacing is refused above this, which is wider than any bore."""
_THICKNESS_NAMES = "SliceThickness", "Slice_Thickness"
_MOST_TRAJECTORIES = 200
"""The readouts whose whole trajectory is computed, while the rest give their outlines. It only bounds the time."""
_SAME_RESOLUTION = 0.95
"""Axes or readouts that reach within 5% of each other have one resolution. It is a judgement."""
_LEAST_BALL_REACH = 0.8
"""If all readouts end on one sphere, an axis along which they reach this much of its radius gets the whole radius.

It is a judgement that lets the nearest readout miss the axis by 37 degrees, whose cosine is 0.8.
"""
_FEWEST_VOXELS = 4
"""The smallest matrix along an axis that the readouts sweep."""
_ROUNDING_CYCLES = 0.05
"""A reach may pass a whole number of cycles per field of view by this much rounding without enlarging the matrix."""


class SequenceGrids:
    """Makes the grids of one sequence. Vectors are (slice, phase, read), and `columns` gives Pulseq's axis for each."""

    def __init__(
        self,
        sequence: Sequence,
        imaging: IntArray,
        columns: IntArray,
        given_fov_mm: tuple[float, ...],
        journal: Journal,
    ) -> None:
        """`imaging` lists the imaging readouts. `given_fov_mm` is the setting `fov_mm`, as (read, phase, slice)."""
        self._sequence, self._columns = sequence, columns
        self.encoded = encoded_axes(sequence.outline_per_m[imaging])[columns]
        if not self.encoded[1:].all():
            remedy = " Say which two axes span its plane with trajectory_columns, as in read,slice,phase."
            raise InputError(
                "The sequence's imaging readouts do not encode both read and phase."
                + remedy * int(self.encoded.sum() > 1)
            )
        self._fov_mm = np.array(given_fov_mm[::-1]) if given_fov_mm else self._stated_fov_mm(imaging, journal)
        self._states_matrices = not given_fov_mm and sequence.sections.numbers(FORMAT) == [FORMAT_VERSION]

    def of(self, readouts: IntArray, definition: str) -> Grid:
        """Return the grid of the `readouts`: the `definition`'s if nrmc wrote the file, or else what they reach."""
        stated = np.array(self._sequence.sections.numbers(definition))
        if self._states_matrices and len(stated) == 3 and stated.min() > 1:
            return Grid(tuple(map(int, stated[self._columns])), tuple(self._fov_mm))
        return self._grid_reached(readouts)

    def _grid_reached(self, readouts: IntArray) -> Grid:
        """Return the grid whose k-space the `readouts` just fill: N = 2 * k_max * FOV along each axis, rounded up.

        An axis is swept if k changes along it within a readout. Any other is phase-encoded, as in a stack.
        """
        outline = self._sequence.outline_per_m[readouts][..., self._columns] / 1e3 * self.encoded
        reach = np.max(
            [abs(each).max(axis=0) for each in [*self._some_trajectories(readouts), *outline.swapaxes(0, 1)]], axis=0
        )
        swept = np.ptp(outline, axis=1).max(axis=0) > ROUNDING_FRACTION * reach.max()
        # A few spokes or arms need not point along the axes, and still have one resolution.
        tips = np.linalg.norm(outline * swept, axis=2).max(axis=1)
        is_ball = tips.min() >= _SAME_RESOLUTION * tips.max()
        radius = max(reach[swept].max(), tips.max() * is_ball)
        reach[swept & (reach >= (_LEAST_BALL_REACH if is_ball else _SAME_RESOLUTION) * radius)] = radius
        shape = np.maximum(2 * np.ceil(reach * self._fov_mm - _ROUNDING_CYCLES), _FEWEST_VOXELS * swept)
        # A stack may have an odd number of partitions.
        shape = np.maximum(shape, ~swept * np.rint(np.ptp(outline, axis=(0, 1)) * self._fov_mm + 1))
        if self.encoded[0] and reach[0] * self._fov_mm[0] < 0.75:
            raise InputError(
                f"The sequence is 3D, but a field of view of {self._fov_mm[0]:.3g} mm is less than two of its slices. "
                "Give the whole slab's with --set fov_mm=READ,PHASE,SLICE."
            )
        return Grid(tuple(map(int, np.where(self.encoded, shape.clip(max=1e9), 1))), tuple(self._fov_mm))

    def _some_trajectories(self, readouts: IntArray) -> list[RealArray]:
        """Return the trajectories [sample, 3], in cycles per mm, of an evenly spread subset of the `readouts`."""
        chosen = readouts[:: math.ceil(len(readouts) / _MOST_TRAJECTORIES)]
        return [self._sequence.trajectory_per_m(each)[:, self._columns] / 1e3 * self.encoded for each in chosen]

    def _stated_fov_mm(self, imaging: IntArray, journal: Journal) -> RealArray:
        """Return the field of view [3] from the definition FOV.

        A 2D sequence that lacks it gets 1 / (the largest step between samples), with a warning. A 3D one raises
        InputError.
        """
        sections = self._sequence.sections
        stated = sections.numbers("FOV")[:3]
        in_mm = np.array([*stated * (3 if len(stated) == 1 else 1), 0, 0, 0][:3]) * _unit_mm(stated)
        fov_mm: RealArray = in_mm[self._columns].round(6)
        if not self.encoded[0]:  # Either definition may span several slices.
            named = [each for name in _THICKNESS_NAMES for each in sections.numbers(name)[:1]]
            thicknesses_mm = [fov_mm[0] * (len(stated) > 1), *(each * (1e3 if each < 0.1 else 1) for each in named)]
            fov_mm[0] = min((each for each in thicknesses_mm if each > 0), default=1)
        if fov_mm.min() > 0:
            return fov_mm
        step = max(np.linalg.norm(np.diff(each, axis=0), axis=1).max() for each in self._some_trajectories(imaging))
        if self.encoded[0] or 1 / step > _WIDEST_INFERRED_MM:
            raise InputError(
                "The sequence has no usable definition of FOV. Give it with --set fov_mm=READ,PHASE,SLICE; its "
                f"samples allow up to {1 / step:.0f} mm."
            )
        fov_mm[1:] = float(f"{1 / step:.3g}")
        journal.warn(
            Code.SEQUENCE_FOV_ASSUMED,
            f"The sequence has no definition of FOV, so the image spans the {fov_mm[1]:g} mm that its samples allow. "
            "Its voxels have their true size. Give the intended field of view with fov_mm.",
        )
        return fov_mm


def _unit_mm(fov: list[float]) -> float:
    """Return the mm in one unit of the definition FOV, which is in either m or mm."""
    return 1 if max(fov, default=0) > _WIDEST_M else 1e3
