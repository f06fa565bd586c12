"""A scan as plain arrays. Axes and vector components are ordered (slice, phase, read)."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from nrmc_core.arrays import Array, ComplexArray, IntArray, Mask, RealArray, Shape

RECORDING_KINDS = "file", "pilot_tone", "belt"
"""In order of preference: the kind that is likeliest to follow the heart comes first."""
LABELS = np.dtype([(name, np.uint16) for name in ("echo", "set", "repetition", "cardiac_phase")])
"""The record that tells to which image a readout belongs. MRD calls the first `contrast` and the last `phase`."""


@dataclass(frozen=True)
class Grid:
    """Voxels filling a field of view; voxel `n // 2` is the origin.

    Attributes:
        shape: Voxels along slice, phase and read. A 2D scan has one slice.
        fov_mm: The field of view along the same axes.
    """

    shape: Shape
    fov_mm: tuple[float, ...]

    def __post_init__(self) -> None:
        # Callers give lists and arrays too, which neither compare like tuples nor suit JSON.
        object.__setattr__(self, "shape", tuple(map(operator.index, self.shape)))
        object.__setattr__(self, "fov_mm", tuple(map(float, self.fov_mm)))

    @property
    def voxel_mm(self) -> RealArray:
        """[3]"""
        return np.array(self.fov_mm, float) / self.shape

    def axes_mm(self) -> list[RealArray]:
        """Voxel centres along each axis."""
        return [(np.arange(n) - n // 2) * size for n, size in zip(self.shape, self.voxel_mm, strict=True)]

    def coarsened(self, voxel_mm: float) -> "Grid":
        """The same field of view with voxels of about this size; no axis becomes finer."""
        shape = (min(n, max(round(fov / voxel_mm), 4)) for n, fov in zip(self.shape, self.fov_mm, strict=True))
        return Grid(tuple(shape), self.fov_mm)


@dataclass(frozen=True)
class Readouts:
    """Readouts laid end to end. All attributes after the first three are None if they are not known.

    Attributes:
        data: [coil, sample] complex64.
        trajectory_per_mm: [sample, 3] float32, in cycles per mm.
        lengths: [readout] the samples in each.
        sample_times_s: [sample] the time since its readout began, discarded samples included.
        start_times_s: [readout] when each began, after the `time_s` of its heartbeat. A file gives it to one tick.
        noise_std: [coil] the standard deviation of a sample's complex noise, in the unit of `data` and at this block's
            dwell time.
        to_gradient_axes: [3, 3] the orthogonal matrix that takes a (slice, phase, read) vector to the scanner's
            gradient axes: seen from the table's foot, x right, y up and z out of the bore. No scanner has confirmed
            what a file gives for it. Without it, x, y and z are read, phase and slice.
        labels: [readout] records with the fields echo, set, repetition and cardiac_phase, each counted from 0.
        times_in_beat_s: [sample] the sum of the two times. It is derived, and not given.
    """

    data: ComplexArray
    trajectory_per_mm: RealArray
    lengths: IntArray
    sample_times_s: RealArray | None = None
    start_times_s: RealArray | None = None
    noise_std: RealArray | None = None
    to_gradient_axes: RealArray | None = None
    labels: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "lengths", np.asarray(self.lengths, np.intp))  # MRD's own 16 bits would overflow.

    @staticmethod
    def join(parts: Sequence["Readouts"]) -> "Readouts":
        """`parts` end to end. What one of them lacks, or has otherwise than the rest, becomes unknown."""
        return Readouts(
            np.concatenate([part.data.T for part in parts]).T,
            np.concatenate([part.trajectory_per_mm for part in parts]),
            np.concatenate([part.lengths for part in parts]),
            _concatenated([part.sample_times_s for part in parts]),
            _concatenated([part.start_times_s for part in parts]),
            _common([part.noise_std for part in parts]),
            _common([part.to_gradient_axes for part in parts]),
            _concatenated([part.labels for part in parts]),
        )

    @property
    def sample_count(self) -> int:
        """The number of samples in one coil."""
        return len(self.trajectory_per_mm)

    @property
    def first_samples(self) -> IntArray:
        """[readout] the index at which each begins."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def times_in_beat_s(self) -> RealArray | None:
        """[sample] the time since the `time_s` of its heartbeat."""
        if self.start_times_s is None or self.sample_times_s is None:
            return None
        return np.repeat(self.start_times_s, self.lengths) + self.sample_times_s

    @property
    def middle_s(self) -> float:
        """The readouts' mean start time, after the `time_s` of their heartbeat; 0 if that is not known."""
        return 0.0 if self.start_times_s is None else float(self.start_times_s.mean())

    @property
    def order_in_beat(self) -> RealArray:
        """[readout] the place of each in its heartbeat, from -1 for the first to 1 for the last."""
        times_s = self.start_times_s
        steps = np.arange(len(self.lengths), dtype=float) if times_s is None else times_s.astype(float)
        return 2 * (steps - steps.min()) / np.ptp(steps) - 1 if len(steps) and np.ptp(steps) else np.zeros(len(steps))

    def cycles_per_voxel(self, grid: Grid) -> RealArray:
        """[sample, 3] the trajectory as the operators on `grid` take it."""
        # A product is several times quicker than broadcasting over rows of three.
        return self.trajectory_per_mm @ np.diag(_encoded_mm(grid))

    def cycles_per_fov(self, grid: Grid) -> RealArray:
        """[sample, 3] the trajectory in the Nyquist cells of `grid`."""
        return self.cycles_per_voxel(grid) * np.array(grid.shape, np.float32)

    def near_centre(self, grid: Grid, radius_cells: float) -> Mask:
        """[sample] whether each lies within so many Nyquist cells of the centre of k-space."""
        cells = self.cycles_per_fov(grid)
        squares: RealArray = np.einsum("ij,ij->i", cells, cells)
        return squares <= radius_cells**2

    def in_kspace_of(self, grid: Grid, ellipsoid: bool = False) -> Mask:
        """[sample] whether each lies within the box of the grid's k-space or, safer, the ellipsoid inside that."""
        if ellipsoid:
            squares: RealArray = np.square(self.trajectory_per_mm) @ _encoded_mm(grid) ** 2
            return squares <= 0.48**2
        inside = abs(self.cycles_per_voxel(grid)) <= 0.51
        return inside[:, 0] & inside[:, 1] & inside[:, 2]

    def within(self, grid: Grid, ellipsoid: bool = False) -> "Readouts":
        """The samples that `in_kspace_of` marks."""
        return self.select(self.in_kspace_of(grid, ellipsoid))

    def select(self, keep: Mask) -> "Readouts":
        """The samples where `keep` [sample] is true. A readout that loses all of its own stays, with length 0."""
        if keep.all():
            return self
        kept = np.flatnonzero(keep)
        return replace(
            self,
            data=self.data.T.take(kept, axis=0).T,
            trajectory_per_mm=self.trajectory_per_mm.take(kept, axis=0),
            lengths=np.diff(np.searchsorted(kept, np.cumsum(self.lengths)), prepend=0),
            sample_times_s=_indexed(self.sample_times_s, kept),
        )

    def select_readouts(self, keep: Mask) -> "Readouts":
        """The readouts where `keep` [readout] is true."""
        samples = self.select(np.repeat(keep, self.lengths))
        starts_s, labels = _indexed(self.start_times_s, keep), _indexed(self.labels, keep)
        return replace(samples, lengths=self.lengths[keep], start_times_s=starts_s, labels=labels)

    def select_coils(self, keep: Mask) -> "Readouts":
        """The coils where `keep` [coil] is true."""
        return self if keep.all() else replace(self, data=self.data[keep], noise_std=_indexed(self.noise_std, keep))

    def places_in_readouts(self) -> IntArray:
        """[sample] each one's index within its own readout."""
        return np.arange(self.sample_count) - np.repeat(self.first_samples, self.lengths)

    def moved_back(self, shift_mm: RealArray) -> "Readouts":
        """The data that the object would have given, had it not been displaced by `shift_mm` [3]."""
        return self.turned(self.trajectory_per_mm @ (2 * np.pi * np.asarray(shift_mm)).astype(np.float32))

    def turned(self, radians: RealArray) -> "Readouts":
        """The data times `exp(i radians)`, for float32 angles [sample]."""
        return replace(self, data=self.data * (np.cos(radians) + 1j * np.sin(radians)))


def _indexed(values: Array | None, index: Mask | IntArray) -> Array | None:
    return None if values is None else values[index]


def _encoded_mm(grid: Grid) -> RealArray:
    """[3] the voxel, and 0 along an axis that has only one."""
    return np.where(np.equal(grid.shape, 1), 0, grid.voxel_mm).astype(np.float32)


def _concatenated(parts: list[Array | None]) -> Array | None:
    return None if any(part is None for part in parts) else np.concatenate(cast(list[Array], parts))


def _common(values: list[RealArray | None]) -> RealArray | None:
    first = values[0]
    same = first is not None and all(each is not None and np.array_equal(each, first) for each in values)
    return first if same else None


@dataclass(frozen=True)
class Heartbeat:
    """What one heartbeat acquired; a block that is missing is None.

    Attributes:
        time_s: When its first readout began, from any origin common to the scan.
        imaging: The readouts for the image.
        inav: Those of its image navigator.
    """

    time_s: float
    imaging: Readouts | None
    inav: Readouts | None = None


@dataclass(frozen=True)
class Recording:
    """A signal that follows the breathing, with any sign, scale and lag.

    Attributes:
        kind: belt, pilot_tone or file.
        times_s: [sample] rising.
        values: [sample] finite.
        on_scan_clock: Whether the times have the origin of the beats' `time_s`. If not, that origin is searched for.
    """

    kind: str
    times_s: RealArray
    values: RealArray
    on_scan_clock: bool = True


@dataclass(frozen=True)
class NavigatorGeometry:
    """Where an iNAV lies that does not share the imaging's directions or centre, such as a coronal slice.

    Its trajectory and its grid are then along its own slice, phase and read directions. It sees no motion along an axis
    on which its grid has a single voxel.

    Attributes:
        axes: [3, 3] orthonormal rows: its slice, phase and read directions, each as a vector in the imaging's axes.
        centre_mm: [3] its centre, from that of the imaging and along the imaging's axes.
    """

    axes: RealArray
    centre_mm: Sequence[float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Scan:
    """A whole scan.

    Attributes:
        grid: The grid on which the image is solved. Samples beyond its k-space are dropped, and a block with over a
            tenth of them is refused.
        beats: In order of time. A scan without heartbeats is a single beat, which is cut into frames, or those frames.
        inav_grid: The iNAVs' grid; None without iNAVs.
        noise: [coil, sample] complex64, scaled to the imaging readouts' dwell time; None if none was measured. With
            under four times as many samples as coils, nothing is whitened.
        resonance_hz: The scanner's frequency, which tells fat's; None is taken for 1.5 T.
        field_map_hz: [slice, phase, read] on any matrix over the field of view: a measured offset of water from that.
            Water at `f` turns as `exp(-2 pi i f t)`.
        continuous: The beats are frames of a scan that runs on without a trigger.
        recordings: Of the breathing, at most one of each kind.
        inav_geometry: Where the iNAVs lie; None if they have the imaging's directions and centre.
        position_mm: [3] the centre of the field of view, from the isocentre and along slice, phase and read. The data
            are already centred there. It tells the phase that late gradients leave, which is else searched for.
    """

    grid: Grid
    beats: Sequence[Heartbeat]
    inav_grid: Grid | None = None
    noise: ComplexArray | None = None
    resonance_hz: float | None = None
    field_map_hz: RealArray | None = None
    continuous: bool = False
    recordings: Sequence[Recording] = ()
    inav_geometry: NavigatorGeometry | None = None
    position_mm: Sequence[float] = (0.0, 0.0, 0.0)
