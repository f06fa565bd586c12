"""Trajectories from a table in a file, for converters that attach none."""

import math
from pathlib import Path

import numpy as np

from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from gadgets.mrd.roles import Role
from gadgets.mrd.table_formats import load_tables
from gadgets.mrd.trajectory_source import TrajectorySource
from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.settings import TrajectorySourceOptions


def table_source(header: Header, options: TrajectorySourceOptions, journal: Journal) -> TrajectorySource | None:
    path = options.trajectory_file
    return TrajectoryTable(load_tables(Path(path)), options.trajectory_match, journal) if path else None


class TrajectoryTable(TrajectorySource):
    """A table of readouts for the imaging, and perhaps one for the iNAV.

    Unless `match` says otherwise, a table [readout, sample, column] is matched by order, and one
    [step 2, step 1, sample, column] by counters.
    """

    def __init__(self, tables: dict[Role, RealArray], match: str, journal: Journal) -> None:
        self._match, self._journal = match, journal
        self._tables = tables
        self._imaging_steps: list[tuple[int, int]] = []
        for role, table in self._tables.items():
            if match == "order":
                self._tables[role] = table.reshape(-1, *table.shape[-2:])
            # Only whole iNAVs are used, so their order is sure, whereas their counters are often not set.
            elif match == "counters" and table.ndim == 3 and role is Role.IMAGING:
                self._tables[role] = table[None]
            journal.infer(
                f"{role.value}_trajectory_matched_by", "order" if self._tables[role].ndim == 3 else "counters"
            )

    def covers(self, role: Role) -> bool:
        return role in self._tables

    def look_up(self, role: Role, block: list[Acquisition]) -> list[RealArray]:
        table = self._tables[role]
        if table.ndim == 4:
            rows = [_row_by_counters(table, acquisition) for acquisition in block]
        else:
            # Every iNAV starts at the top of its table, while the imaging runs on through the scan.
            start = len(self._imaging_steps) if role is Role.IMAGING else 0
            rows = list(table[start : start + len(block)])
            if len(rows) < len(block):
                raise InputError(
                    f"The scan has more {role.value} readouts than the {len(table)} in trajectory_file. Give this "
                    "scan's file, as [readout, sample, column], and check inav_marker."
                )
        if role is Role.IMAGING:
            self._imaging_steps += map(_steps, block)
        else:
            self._check_inav(block)
        return [_kept_samples(row, acquisition) for row, acquisition in zip(rows, block, strict=True)]

    def finish(self) -> bool:
        """Refuse counters that were never set, and warn of any sign that the order is not the file's."""
        table, steps = self._tables[Role.IMAGING], self._imaging_steps
        if table.ndim == 4:
            self._check_counters(Role.IMAGING, steps)
            return False
        if rows_left_over := len(steps) < len(table):
            self._journal.warn(
                "trajectory_file_longer",
                f"The scan has {len(steps)} imaging readouts and trajectory_file has {len(table)}. That is harmless "
                "if the scan stopped early. If readouts were lost midway, use --set trajectory_match=counters.",
            )
        rows = [step_1 for _, step_1 in steps]
        numbered = len(set(rows)) == len(rows) > 1 and max(rows) < len(table)
        if self._match == "auto" and numbered and rows != list(range(len(rows))):
            self._journal.warn(
                "trajectory_match_assumed",
                "The rows of trajectory_file were taken in order of acquisition, but kspace_encode_step_1 numbers the "
                "readouts otherwise. Say which the file follows with --set trajectory_match=order or counters.",
            )
        return rows_left_over

    def _check_inav(self, block: list[Acquisition]) -> None:
        table = self._tables[Role.INAV]
        if table.ndim == 4:
            self._check_counters(Role.INAV, [_steps(each) for each in block])
        # Copies of one iNAV, as for every heartbeat, do no harm.
        elif not np.array_equal(table[len(block) :], table[: len(table) - len(block)]):
            self._journal.warn(
                "inav_trajectory_file_longer",
                f"An iNAV has {len(block)} readouts and its table in trajectory_file has {len(table)}. Every iNAV was "
                "given the first rows. If that is wrong, give one iNAV's rows, or a table to be matched by counters.",
            )

    def _check_counters(self, role: Role, steps: list[tuple[int, int]]) -> None:
        """Rows that are used again while others are never used suggest a counter that was not set."""
        used, rows = len(set(steps)), math.prod(self._tables[role].shape[:2])
        if used >= min(len(steps), rows):
            return
        if used == 1:
            raise InputError(
                f"Every {role.value} readout has the same encoding steps, so they cannot choose the rows of "
                "trajectory_file. Use --set trajectory_match=order."
            )
        if self._match == "auto":
            self._journal.warn(
                "trajectory_match_assumed",
                f"The encoding steps of {len(steps)} {role.value} readouts choose only {used} of the {rows} rows of "
                "trajectory_file. Say which the file follows with --set trajectory_match=order or counters.",
            )


def _steps(acquisition: Acquisition) -> tuple[int, int]:
    counters = acquisition.head["idx"]
    return int(counters["kspace_encode_step_2"]), int(counters["kspace_encode_step_1"])


def _row_by_counters(table: RealArray, acquisition: Acquisition) -> RealArray:
    step_2, step_1 = _steps(acquisition)
    if step_2 >= table.shape[0] or step_1 >= table.shape[1]:
        raise InputError(
            f"A readout has encoding steps (2, 1) of {(step_2, step_1)}, and trajectory_file has only "
            f"{table.shape[:2]}. Give this scan's file, as [step 2, step 1, sample, column]."
        )
    return table[step_2, step_1]


def _kept_samples(row: RealArray, acquisition: Acquisition) -> RealArray:
    kept, samples = acquisition.kept, acquisition.data.shape[1]
    if len(row) == samples:
        return row[kept]
    if len(row) == kept.stop - kept.start:
        return row
    raise InputError(
        f"A readout has {samples} samples, and trajectory_file has {len(row)} for it. Give this scan's file, as "
        "[readout, sample, column] or the reverse, and check inav_marker."
    )
