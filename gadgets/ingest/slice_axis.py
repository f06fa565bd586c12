"""Decide where kz comes from: the trajectory's third column, a counter as in a stack of stars, or nowhere, in 2D.

A third column need not be kz. Converters also fill it with a constant, the partition's number or a density weight.
"""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from gadgets.ingest.blocks import Block
from gadgets.ingest.grids import GRID_REMEDY
from gadgets.mrd.acquisition import PARTITION
from gadgets.mrd.header import Encoding, Header
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import TrajectorySourceOptions

TRAJECTORY, NONE = "trajectory", "none"
_NEGLIGIBLE_KZ = 1e-3
"""A third column counts as zero below this fraction of the reach in the plane: a judgement, well above rounding."""
_LARGEST_RELATIVE_REACH = 3.3
"""The furthest that a normalised or radian trajectory reaches: π, plus the 5% by which it may overshoot.

If the plane reaches no further, a third column in whole steps cannot be kz in the same unit.
"""
_ALIKE_REACH_RATIO = 0.8
"""Readouts are alike in the plane if the shortest reaches this fraction of the longest.

It is a judgement. The ratio is 1 for 2D spokes or spirals, and falls toward 0 for 3D ones as they near the kz axis.
"""
_ALIKE_WEIGHT_RATIO = 0.25
"""Third columns may be density weights if the least of the readouts' peaks is this fraction of the greatest.

Voronoi weights differ between golden-angle spokes by a factor of up to 2.6, so it must lie below 0.38.
"""
_LEAST_FILLED_FRACTION = 0.5
"""The partitions should span this fraction of the header's slices. Even partial Fourier acquires more than half."""


class ThirdColumn:
    """Collects the range of the trajectory's third column in each imaging readout, to tell whether it is kz."""

    def __init__(self) -> None:
        self.present = False
        self.partitions: list[int] = []
        self.shares_plane = False
        """Whether readouts of different partitions end at the same point in the plane, as they do in most stacks."""
        self.siemens_centre = 0
        """The partition at kz = 0, if the readouts come from Siemens' converter, which puts it in `idx.user[6]`."""
        self._first_partition: dict[bytes, int] = {}
        self._lowest, self._highest, self._in_plane = (np.empty(0) for _ in range(3))

    def add(self, block: Block) -> None:
        starts, (third, *plane) = np.cumsum(block.lengths) - block.lengths, block.trajectory.T
        self.present |= block.columns > 2
        self.siemens_centre = int(block.head["idx"]["user"][6])
        self.partitions += block.partitions.tolist()
        for end, partition in zip(starts + block.lengths - 1, block.partitions.tolist(), strict=True):
            if (tip := block.trajectory[end, 1:]).any():
                self.shares_plane |= self._first_partition.setdefault(tip.tobytes(), partition) != partition
        self._lowest = np.append(self._lowest, np.minimum.reduceat(third, starts))
        self._highest = np.append(self._highest, np.maximum.reduceat(third, starts))
        self._in_plane = np.append(self._in_plane, np.maximum.reduceat(np.hypot(*plane), starts))

    @property
    def changes_along_readouts(self) -> bool:
        return bool((self._highest - self._lowest).max() > self._negligible)

    @property
    def is_kz(self) -> bool:
        """Whether the column behaves as kz does, and not as a constant, a copy of the partition counter or a weight.

        A density weight is never negative, and comes in a stack or in readouts that are all alike. Cones with only
        positive kz so far are not alike: they end on a sphere, so they reach less far in the plane as their kz grows.
        """
        if self._highest.max() - self._lowest.min() <= self._negligible:
            return False
        if not self.changes_along_readouts:
            counts_partitions = np.ptp(self._highest - self.partitions) == 0
            return not (counts_partitions and (not self.is_signed or self._in_plane.max() <= _LARGEST_RELATIVE_REACH))
        alike = self._highest.min() >= _ALIKE_WEIGHT_RATIO * self._highest.max()
        alike &= self._in_plane.min() >= _ALIKE_REACH_RATIO * self._in_plane.max()
        return self.is_signed or not (alike or self.shares_plane)

    @property
    def is_signed(self) -> bool:
        return bool(self._lowest.min() < -self._negligible)

    def nears_zero(self, slices: int) -> bool:
        """Whether the column, read as the kz of so many `slices`, has come within one partition of the centre."""
        nearest, farthest = np.maximum(self._lowest, -self._highest), np.maximum(-self._lowest, self._highest)
        return bool(nearest.min() <= 1.5 * farthest.max() / slices)

    @property
    def _negligible(self) -> float:
        return float(_NEGLIGIBLE_KZ * self._in_plane.max())


class SliceAxis:
    """Supplies the imaging's kz. Its source is settled on the first blocks, and checked against the rest."""

    def __init__(
        self, column: ThirdColumn, encoding: Encoding, header: Header, space: int, options: TrajectorySourceOptions
    ) -> None:
        kz_from = options.kz_from
        self._header, self._space, self._inferred = header, space, kz_from == AUTO
        self._steps_choose_rows = bool(options.trajectory_file) and not column.shares_plane
        self._stated_centre, self._is_signed = options.centre_partition, column.is_signed
        self._stated_slices = encoding.encoded.shape[0]
        self._siemens_centre = column.siemens_centre if header.vendor == "Siemens" else 0
        self.source = self._infer(column, encoding) if self._inferred else kz_from
        """Where kz comes from: `TRAJECTORY`, `NONE`, or the name of an encoding counter."""
        self.is_sure = not self._inferred or column.is_kz or not column.present or self._stated_slices == 1
        """False while later readouts may still show that the third column is kz."""
        if self.source == TRAJECTORY and not column.present:
            raise InputError("Setting kz_from is trajectory, but the trajectory has only two columns.")
        if self.source != NONE and self._stated_slices == 1:
            raise InputError(f"Setting kz_from is {kz_from}, but the header has one slice. Give {GRID_REMEDY}.")
        self.encoding = encoding if self.source != NONE or self._stated_slices == 1 else _one_slice(encoding)
        """The image's encoding space, which is reduced to one slice for a 2D scan."""
        self.trajectory_grid = self.encoding.encoded if self.source == TRAJECTORY else _plane(self.encoding.encoded)
        """The grid whose k-space the trajectory's own columns should fill."""
        self._peaks: Counter[int] = Counter()
        """The greatest signal amplitude in each partition. While kz is in the trajectory, only the keys matter."""

    def _infer(self, column: ThirdColumn, encoding: Encoding) -> str:
        """Return the source of kz for `kz_from=auto`. Raises InputError for a 3D trajectory with a 2D header."""
        slices = self._stated_slices
        if column.is_kz:
            if slices == 1 or (slices == 2 and column.changes_along_readouts):
                raise InputError(
                    f"The header does not suit the readouts: its matrix has {slices} slice{'s' * (slices > 1)}, and "
                    f"their trajectory is 3D. Give the sequence's own grid with {GRID_REMEDY}; or, if the third "
                    "column is a density weight or a time, --set kz_from=none."
                )
            return TRAJECTORY
        if slices == 1:
            return NONE
        if len(set(column.partitions)) > 1 or (slices > 2 and self._limit(PARTITION, "maximum")):
            return PARTITION
        if slices == 2 or encoding.recon.shape[0] == 1 or self._limit("slice", "maximum") + 1 == slices:
            return NONE
        return TRAJECTORY if column.present else PARTITION

    def is_confirmed(self, column: ThirdColumn) -> bool:
        """Whether the readouts so far confirm the source and have reached kz = 0.

        That comes late in a scan whose outer loop runs over the partitions.
        """
        if self.source == TRAJECTORY:
            return self.is_sure and column.nears_zero(self._stated_slices)
        if self.source == NONE:
            return not self._inferred or self._stated_slices == 1
        partitions = set(column.partitions)
        return len(partitions) > 1 and self._centre in partitions

    @property
    def doubt(self) -> str:
        """A hint to append to an error if the column that was taken for kz has never been negative; otherwise empty."""
        if self.source != TRAJECTORY or self._is_signed or not self._inferred:
            return ""
        return (
            f" The trajectory's third column is never negative. If it is a weight, --set kz_from={PARTITION} for a "
            "stack or none for a 2D scan; if it is kz, kz_from=trajectory."
        )

    def without_false_kz(self, block: Block) -> Block:
        """Return the block with its third trajectory column set to zero, unless that column is kz."""
        if self.source == TRAJECTORY or not block.trajectory[:, 0].any():
            return block
        return replace(block, trajectory=block.trajectory * np.array([0, 1, 1], np.float32))

    def with_kz(self, readouts: Readouts, block: Block) -> Readouts:
        """Return `readouts` with kz filled in from the partition counter if the scan is a stack, and otherwise as they
        are.

        `readouts` is `block` after scaling to cycles per mm. Call this for every imaging block, since it also gathers
        what `finish` checks.
        """
        if self.source == TRAJECTORY:
            if not self._is_signed:
                self._is_signed = bool(block.trajectory[:, 0].min() < 0)
                self._peaks.update(block.partitions.tolist())
            return readouts
        self._refuse_late_kz(block)
        peaks = np.maximum.reduceat(abs(block.data).sum(axis=0), np.cumsum(block.lengths) - block.lengths)
        for partition, peak in zip(block.partitions.tolist(), peaks.tolist(), strict=True):
            self._peaks[partition] = max(self._peaks[partition], peak)
        if self.source == NONE:
            return readouts
        trajectory: RealArray = readouts.trajectory_per_mm.copy()
        trajectory[:, 0] = np.repeat(self._kz_cycles(block) / self.encoding.encoded.fov_mm[0], block.lengths)
        return replace(readouts, trajectory_per_mm=trajectory)

    def finish(self, journal: Journal) -> None:
        """Check the source of kz against the whole scan. Raises InputError, or warns, if the counters contradict it."""
        count, slices = len(self._peaks), self._stated_slices
        if self.source == NONE and self._inferred and count > 1:
            message = f"The scan is read as 2D, but {PARTITION} takes {count} values. If it is a stack, give "
            if slices > 1:
                raise InputError(f"{message}--set kz_from={PARTITION}; if not, --set kz_from=none.")
            if not self._steps_choose_rows:
                journal.warn(Code.HEADER_MISFIT, f"{message}{GRID_REMEDY}; if not, --set kz_from=none.")
        if self.doubt and count > 1:
            raise InputError(f"{PARTITION} takes {count} values, as in a stack.{self.doubt}")
        if self.source not in (NONE, TRAJECTORY):
            self._check_partitions(journal)

    def _check_partitions(self, journal: Journal) -> None:
        """Refuse a stack whose counter never changes, and warn if its partitions do not suit the header.

        They should fill most of the header's slices, and the signal should peak within one partition of kz = 0.
        """
        slices = self._stated_slices
        if len(self._peaks) == 1:
            raise InputError(
                f"The header has {slices} slices, but the trajectory has no kz, and {self.source} never changes. Name "
                "the counter of the partitions with --set kz_from=COUNTER, give kz in a trajectory_file, or, for a 2D "
                "scan, --set kz_from=none."
            )
        strongest = self._peaks.most_common(1)[0][0]
        if (
            abs(strongest - self._centre) > 1
            or max(self._peaks) - min(self._peaks) + 1 < _LEAST_FILLED_FRACTION * slices
        ):
            journal.warn(
                Code.PARTITIONS_MISFIT,
                f"The partitions run from {min(self._peaks)} to {max(self._peaks)}, with most signal in {strongest}, "
                f"and kz = 0 was taken to be at {self._centre}. Check the header's {slices} slices and its "
                f"encodingLimits, or give centre_partition or {GRID_REMEDY}.",
            )

    @cached_property
    def _centre(self) -> int:
        """The partition at kz = 0, from the setting `centre_partition` or else from the header.

        The middle of the matrix is taken if the header's centre would put partitions outside it, as one left at 0 does.
        Siemens' converter leaves it so for every non-Cartesian scan, and states the true one in the readouts.
        """
        if self._stated_centre != AUTO:
            return self._stated_centre
        first, centre, last = (self._limit(self.source, bound) for bound in ("minimum", "center", "maximum"))
        centre = centre or self._siemens_centre * (self.source == PARTITION)
        fits = last and max(last - centre, centre - first) <= self._stated_slices / 2
        return centre if fits else self._stated_slices // 2

    def _kz_cycles(self, block: Block) -> RealArray:
        """Return each readout's kz [readout] in cycles per field of view. Raises InputError if one is outside the
        matrix.
        """
        cycles = block.partitions.astype(float) - self._centre
        if abs(cycles).max() > (self._stated_slices + 1) / 2:
            raise InputError(
                f"A readout has {self.source} {block.partitions[abs(cycles).argmax()]}, which lies outside the "
                f"header's {self._stated_slices} slices. Give {GRID_REMEDY}, "
                "centre_partition, or kz_from for another counter."
            )
        return cycles

    def _refuse_late_kz(self, block: Block) -> None:
        """Raise InputError if a third column that was inferred not to be kz now varies and goes negative."""
        third = block.trajectory[:, 0]
        if self._inferred and self._is_signed:  # It counts the partitions, and so must follow their counter.
            third = third - np.repeat(block.partitions, block.lengths)
        if self._inferred and min(-third.min(), np.ptp(third)) > _NEGLIGIBLE_KZ * abs(block.trajectory[:, 1:]).max():
            raise InputError(
                "The trajectory's third column held no kz in the first heartbeats, but later it seems to. "
                "Say which with --set kz_from=trajectory, none or a counter."
            )

    def _limit(self, counter: str, bound: str) -> int:
        return self._header.encoding_limit(self._space, counter, bound)


def _plane(grid: Grid) -> Grid:
    return Grid((1, *grid.shape[1:]), grid.fov_mm)


def _one_slice(encoding: Encoding) -> Encoding:
    thickness_mm = float(encoding.recon.voxel_mm[0])
    encoded, recon = (
        Grid((1, *grid.shape[1:]), (thickness_mm, *grid.fov_mm[1:])) for grid in (encoding.encoded, encoding.recon)
    )
    return replace(encoding, encoded=encoded, recon=recon)
