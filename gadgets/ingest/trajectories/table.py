"""Look up trajectories in the table of `trajectory_file`, for converters that attach none to the readouts."""

import math
from collections import Counter
from pathlib import Path

import numpy as np

from gadgets.ingest.roles import Role
from gadgets.ingest.trajectories.lengths import LengthMatcher, kept_samples, rows_joined
from gadgets.ingest.trajectories.source import TrajectorySource
from gadgets.ingest.trajectories.table_file import load_tables
from gadgets.mrd.acquisition import LINE, PARTITION, Acquisition
from gadgets.mrd.header import Header
from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import TrajectorySourceOptions


def table_source(header: Header, options: TrajectorySourceOptions, journal: Journal) -> TrajectorySource | None:
    """Return the source for the setting `trajectory_file`, or None if that is not set."""
    path = options.trajectory_file
    return TrajectoryTable(load_tables(Path(path)), options, journal) if path else None


def is_matched_by_order(options: TrajectorySourceOptions) -> bool:
    """Whether `trajectory_file` is a table whose rows go to the imaging readouts in the order in which those come."""
    path = options.trajectory_file
    return bool(path) and _arranged(load_tables(Path(path))[Role.IMAGING], Role.IMAGING, options).ndim == 3


class TrajectoryTable(TrajectorySource):
    """A table with one row for each imaging readout, and perhaps another for the iNAV.

    Unless `trajectory_match` says otherwise, the rows of [readout, sample, column] are taken in order of acquisition,
    and those of [step 2, step 1, sample, column] are chosen by each readout's encoding counters.
    """

    def __init__(self, tables: dict[Role, RealArray], options: TrajectorySourceOptions, journal: Journal) -> None:
        self._options, self._match, self._journal = options, options.trajectory_match, journal
        self._tables = {role: _arranged(table, role, options) for role, table in tables.items()}
        self._imaging_steps: list[tuple[int, int]] = []
        self._rows: list[int] = []
        """The row that each imaging readout took, if they are matched by order."""
        self._beats = self._extra = 0
        """The imaging blocks so far, and the readouts in them that came after the table's last row."""
        self._first_index = self._arrived = 0
        """The index of the first imaging readout that was used, and the number so far. Both count left-out readouts
        too.
        """
        self._lengths = {role: LengthMatcher(role, options.trajectory_samples, journal) for role in Role}
        # The same arms serve every partition of a stack.
        imaging = self._tables[Role.IMAGING]
        self._is_one_partition = len(imaging) == 1 and (imaging.shape[-1] == 2 or options.kz_from == PARTITION)
        for role, table in self._tables.items():
            journal.infer(f"{role.value}_trajectory_matched_by", "order" if table.ndim == 3 else "counters")

    def covers(self, role: Role) -> bool:
        return role in self._tables

    def line_up(self, role: Role, block: list[Acquisition], left_out: Counter[str]) -> list[Acquisition]:
        table = self._tables[role] = rows_joined(self._tables[role], block[0], self._options.trajectory_samples)
        lined_up = self._lengths[role].fit(block, table.shape[-2], left_out)
        if role is Role.INAV or table.ndim == 4 or self._options.extra_readouts == "repeat":
            return lined_up
        # Counted to the end, so that a refusal can say by how many the two differ.
        kept = [each for each, row in zip(lined_up, self._rows_in_order(lined_up), strict=True) if row < len(table)]
        self._beats, self._extra = self._beats + 1, self._extra + len(lined_up) - len(kept)
        if len(kept) < len(lined_up):
            left_out["past the last row of trajectory_file"] += len(lined_up) - len(kept)
        return kept

    def look_up(self, role: Role, block: list[Acquisition]) -> list[RealArray]:
        table = self._tables[role]
        if table.ndim == 4:
            flat = role is Role.IMAGING and self._is_one_partition
            rows = [
                _row_by_counters(table, (0, _encoding_steps(each)[1]) if flat else _encoding_steps(each))
                for each in block
            ]
        elif role is Role.IMAGING:
            self._rows += (numbers := self._rows_in_order(block))
            rows = [table[number % len(table)] for number in numbers]
        elif len(block) > len(table):
            raise InputError(
                f"An iNAV has {len(block)} readouts, and its table in trajectory_file only {len(table)} rows. Give "
                "that table a row for each, and check inav_marker."
            )
        else:  # Every iNAV starts at the top of its table.
            rows = list(table[: len(block)])
        if role is Role.IMAGING:
            if not self._imaging_steps:
                self._first_index = block[0].imaging_index // self._lengths[role].pieces
            self._imaging_steps += map(_encoding_steps, block)
            self._arrived = block[-1].imaging_index // self._lengths[role].pieces + 1
        else:
            self._check_inav(block)
        choice = self._options.trajectory_samples
        return [kept_samples(row, acquisition, choice) for row, acquisition in zip(rows, block, strict=True)]

    def finish(self) -> bool:
        """Check that the rows were matched rightly, and return True if rows are left over, as after an early stop.

        Raises InputError for counters that were never set, and for more readouts than rows.
        """
        table, steps = self._tables[Role.IMAGING], self._imaging_steps
        if table.ndim == 4:
            self._check_counters(Role.IMAGING, steps)
            return False
        if self._extra and self._options.extra_readouts == "refuse":
            raise InputError(
                _extra_readouts_message(len(table), self._extra, self._beats, self._lengths[Role.IMAGING].pieces)
            )
        left_over = max(len(table) - self._rows[-1] - 1, 0) if self._rows else 0
        if left_over:
            self._report_rows_left_over(left_over)
        self._warn_if_order_is_doubtful()
        return bool(left_over)

    def _warn_if_order_is_doubtful(self) -> None:
        """Warn if rows were matched by order on `auto`, although left-out readouts or counters suggest otherwise."""
        table, steps = self._tables[Role.IMAGING], self._imaging_steps
        if (
            self._match == AUTO
            and self._options.trajectory_first_row
            and self._arrived - self._first_index > len(steps)
        ):
            self._journal.warn(
                Code.TRAJECTORY_MATCH_ASSUMED,
                "Readouts were left out amid the scan, and are taken to have no rows in trajectory_file. If they "
                "have, --set trajectory_match=all in place of trajectory_first_row; if not, trajectory_match=order.",
            )
        rows, used = [step_1 for _, step_1 in steps], [row % len(table) for row in self._rows]
        numbered = len(set(rows)) == min(len(rows), len(table)) > 1 and max(rows) < len(table)
        if self._match == AUTO and numbered and rows != used:
            self._journal.warn(
                Code.TRAJECTORY_MATCH_ASSUMED,
                "The rows of trajectory_file were taken in order of acquisition, but kspace_encode_step_1 numbers the "
                "readouts otherwise. Say which the file follows with --set trajectory_match=order or counters.",
            )

    def _rows_in_order(self, block: list[Acquisition]) -> list[int]:
        """Return the row numbers for the next imaging block. With `trajectory_match=all`, left-out readouts use up
        rows.
        """
        if self._match == "all":
            return [each.imaging_index // self._lengths[Role.IMAGING].pieces for each in block]
        return list(range(len(self._rows), len(self._rows) + len(block)))

    def _report_rows_left_over(self, count: int) -> None:
        """Warn that `count` rows were not used, or raise InputError if left-out readouts could account for half or
        more.
        """
        rows = len(self._tables[Role.IMAGING])
        opening = f"The scan has {len(self._rows)} imaging readouts and trajectory_file has {rows}."
        if self._match == AUTO and 0 <= 2 * (rows - self._arrived) <= count:
            raise InputError(
                f"{opening} {self._arrived - len(self._rows)} more were left out. If they have rows too, --set "
                "trajectory_match=all; if the scan merely stopped early, trajectory_match=order."
            )
        self._journal.warn(
            Code.TRAJECTORY_FILE_LONGER,
            f"{opening} That is harmless if the scan stopped early. If readouts were lost midway, use --set "
            "trajectory_match=counters; if those that were left out have rows, trajectory_match=all; if the table "
            f"opens with rows that were never played, trajectory_first_row={count}.",
        )

    def _check_inav(self, block: list[Acquisition]) -> None:
        table = self._tables[Role.INAV]
        if table.ndim == 4:
            self._check_counters(Role.INAV, [_encoding_steps(each) for each in block])
        # Copies of one iNAV, as for every heartbeat, do no harm.
        elif not np.array_equal(table[len(block) :], table[: len(table) - len(block)]):
            self._journal.warn(
                Code.INAV_TRAJECTORY_FILE_LONGER,
                f"An iNAV has {len(block)} readouts and its table in trajectory_file has {len(table)}. Every iNAV was "
                "given the first rows. If that is wrong, give one iNAV's rows, or a table to be matched by counters.",
            )

    def _check_counters(self, role: Role, steps: list[tuple[int, int]]) -> None:
        """Refuse or warn if rows are used repeatedly while others never are, which suggests an unset counter."""
        used, rows = len(set(steps)), math.prod(self._tables[role].shape[:2])
        if used >= min(len(steps), rows):
            return
        if used == 1:
            raise InputError(
                f"Every {role.value} readout has the same encoding steps, so they cannot choose the rows of "
                "trajectory_file. Use --set trajectory_match=order."
            )
        if self._match == AUTO:
            self._journal.warn(
                Code.TRAJECTORY_MATCH_ASSUMED,
                f"The encoding steps of {len(steps)} {role.value} readouts choose only {used} of the {rows} rows of "
                "trajectory_file. Say which the file follows with --set trajectory_match=order or counters.",
            )


def _encoding_steps(acquisition: Acquisition) -> tuple[int, int]:
    """Return the readout's (step 2, step 1), which are its partition and its line."""
    counters = acquisition.head["idx"]
    return int(counters[PARTITION]), int(counters[LINE])


def _arranged(table: RealArray, role: Role, options: TrajectorySourceOptions) -> RealArray:
    """Return the table from `trajectory_first_row` on, with three axes to match by order, or four by counters."""
    if options.trajectory_match in ("order", "all"):
        table = table.reshape(-1, *table.shape[-2:])
    # Only whole iNAVs are used, so their order is sure, whereas their counters are often not set.
    if role is Role.INAV:
        return table
    if (first := options.trajectory_first_row) >= table.shape[-3]:
        raise InputError(f"Setting trajectory_first_row is {first}, and trajectory_file has {table.shape[-3]} rows.")
    table = np.roll(table, -first, -3) if options.extra_readouts == "repeat" else table[..., first:, :, :]
    return table[None] if options.trajectory_match == "counters" and table.ndim == 3 else table


def _row_by_counters(table: RealArray, steps: tuple[int, int]) -> RealArray:
    if steps[0] >= table.shape[0] or steps[1] >= table.shape[1]:
        raise InputError(
            f"A readout has encoding steps (2, 1) of {steps}, and trajectory_file has only {table.shape[:2]}. Give "
            f"this scan's file, as [step 2, step 1, sample, column]; or, for a stack, --set kz_from={PARTITION}."
        )
    return table[steps]


def _extra_readouts_message(rows: int, extra: int, beats: int, pieces: int) -> str:
    per_beat, uneven = divmod(extra, beats)
    remedies = {
        f"the first {extra} only prepare the signal, --set skip_readouts={extra * pieces}": True,
        f"each heartbeat opens with {per_beat} such, --set skip_per_beat={per_beat * pieces}": not uneven,
        "the last are extra, --set extra_readouts=leave_out": True,
        "the table repeats, --set extra_readouts=repeat": extra >= rows,
        "kspace_encode_step_1 chooses the row, as in a stack, --set trajectory_match=counters": extra >= rows,
    }
    return (
        f"The scan has more imaging readouts than the {rows} in trajectory_file: {rows + extra}. If "
        f"{'; if '.join(remedy for remedy, applies in remedies.items() if applies)}. Check inav_marker too."
    )
