"""Match readouts to the rows of a trajectory table when their numbers of samples differ.

A scanner may split a long readout into pieces, or add samples at one end. Throughout, `choice` is the setting
`trajectory_samples`, and the kept samples are those that `discard_pre` and `discard_post` leave.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from gadgets.ingest.roles import Role
from gadgets.mrd.acquisition import COUNTERS, LINE, PARTITION, Acquisition
from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal

_STEPS = LINE, PARTITION
_INCOMPLETE = "an incomplete piece of a readout"


class LengthMatcher:
    """Joins or cuts the readouts of one role."""

    def __init__(self, role: Role, choice: str, journal: Journal) -> None:
        self.pieces = 1
        """The number of MRD readouts that are joined into one row."""
        self._role, self._choice, self._journal = role, choice, journal
        self._rest: list[Acquisition] = []

    def fit(self, block: list[Acquisition], samples: int, left_out: Counter[str]) -> list[Acquisition]:
        """Return the block with its readouts joined or cut to rows of so many `samples`.

        Raises InputError, which says what differs and which setting may help, if they cannot be matched.
        """
        choice, rest, self._rest = self._choice, self._rest, []
        if rest and rest[0].run is not None and rest[0].run == block[0].run:  # The last block ended amid a readout.
            block = rest + block
            left_out -= Counter({_INCOMPLETE: len(rest)})
        if choice == "resample" or all(_fits(each, samples) for each in block):
            return block
        if choice in ("start", "end"):
            return [_cut(each, samples, choice) for each in block]
        *groups, rest = _group_pieces(block, samples)
        if groups and self.pieces == 1 and (choice == "join" or _marked_as_pieces(groups)):
            self.pieces = max(map(len, groups))
            self._journal.infer(f"{self._role.value}_pieces_joined", self.pieces)
        if len(rest) < self.pieces and self.pieces > 1:
            self._rest = rest
            left_out.update([_INCOMPLETE] * len(rest))
            return [_joined(group) for group in groups]
        odd = next(each for each in block if not _fits(each, samples)).data.shape[1]
        raise InputError(
            f"An {self._role.value} readout has {odd} samples, and trajectory_file has {samples} for it. "
            f"{self._remedy(block, odd, samples, bool(groups))} Check inav_marker too."
        )

    def _remedy(self, block: list[Acquisition], odd: int, samples: int, add_up: bool) -> str:
        """Return advice for a readout of `odd` samples. `add_up` says that consecutive readouts would fill a row."""
        if self._choice == "join" or self.pieces > 1:
            return "They cannot be joined, since the pieces do not add up."
        fitting, can_skip = [_fits(each, samples) for each in block], self._role is Role.IMAGING
        if can_skip and any(fitting) and all(fitting[(count := fitting.index(True)) :]):
            return f"Only the first {count} differ: give --set skip_readouts={count} or skip_per_beat={count}."
        remedies = [
            "the kept samples start or end with the row, trajectory_samples=start or end",
            "they span its time, resample",
        ]
        if add_up or odd % samples == 0:
            remedies.insert(
                0, f"each {'readout' if add_up else 'row'} is split into pieces, --set trajectory_samples=join"
            )
        remedies += ["such readouts only open the scan, skip_readouts"] * can_skip
        return f"If {'; if '.join(remedies)}."


def rows_joined(table: RealArray, first: Acquisition, choice: str) -> RealArray:
    """Return `table` with consecutive rows joined, if `choice` is `join` and the `first` readout spans several rows."""
    pieces, rest = divmod(first.kept_count, table.shape[-2])
    if choice != "join" or rest or pieces < 2 or table.shape[-3] % pieces:
        return table
    return table.reshape(*table.shape[:-3], -1, pieces * table.shape[-2], table.shape[-1])


def kept_samples(row: RealArray, readout: Acquisition, choice: str) -> RealArray:
    """Return the trajectory [kept sample, column] of a readout that `LengthMatcher.fit` has passed, from its `row`."""
    if len(row) == readout.data.shape[1]:
        return row[readout.kept]
    if len(row) == (count := readout.kept_count):
        return row
    if choice == "resample":
        places = np.arange(count) * len(row) / count
        before = np.minimum(places.astype(int), max(len(row) - 2, 0))
        slopes = row[np.minimum(before + 1, len(row) - 1)] - row[before]
        return (row[before] + (places - before)[:, None] * slopes).astype(np.float32)
    return row[:count] if choice == "start" else row[-count:]


def _fits(readout: Acquisition, samples: int) -> bool:
    """Whether a row of so many `samples` matches the readout, with or without its discarded samples."""
    return samples in (readout.data.shape[1], readout.kept_count)


def _cut(readout: Acquisition, samples: int, choice: str) -> Acquisition:
    """Shorten a readout to `samples`. The surplus is marked as discarded, so the other samples keep their times."""
    surplus = readout.kept_count - samples
    if surplus <= 0:
        return readout
    head = readout.head.copy()
    head["discard_post" if choice == "start" else "discard_pre"] += surplus
    return replace(readout, head=head)


def _group_pieces(block: list[Acquisition], samples: int) -> list[list[Acquisition]]:
    """Group consecutive readouts whose samples add up to one row. The last group holds those left over, if any."""
    groups: list[list[Acquisition]] = [[]]
    for readout in block:
        groups[-1].append(readout)
        if _fits(joined := _joined(groups[-1]), samples):
            groups.append([])
        elif joined.kept_count > samples:
            return [block]
    return groups


def _marked_as_pieces(groups: list[list[Acquisition]]) -> bool:
    """Whether the counters confirm that each group holds the pieces of one readout.

    Lengths that add up prove nothing, since a table may be sampled twice as finely as its readouts. Pieces must share
    their encoding steps. In addition, `set` or `segment` must number them from 0, or else an encoding step or
    `scan_counter` must be constant within each group and differ between the groups.
    """

    def values(name: str) -> list[list[int]]:
        heads = [[each.head["idx"] if name in COUNTERS else each.head for each in group] for group in groups]
        return [[int(head[name]) for head in group] for group in heads]

    def shared(name: str) -> bool:
        return all(len(set(group)) == 1 for group in values(name))

    numbered = any(all(group == list(range(len(group))) for group in values(name)) for name in ("set", "segment"))
    told_apart = any(
        shared(name) and len({group[0] for group in values(name)}) == len(groups) > 1
        for name in (*_STEPS, "scan_counter")
    )
    return all(map(shared, _STEPS)) and (numbered or told_apart)


def _joined(pieces: list[Acquisition]) -> Acquisition:
    """Join pieces into one readout. Discarded samples are removed between the pieces, and stay at the two ends."""
    if len(pieces) == 1:
        return pieces[0]
    first, *middle, last = pieces
    parts = [
        first.data[:, : first.kept.stop],
        *(each.data[:, each.kept] for each in middle),
        last.data[:, last.kept.start :],
    ]
    data, head = np.concatenate(parts, axis=1), first.head.copy()
    head["discard_post"] = last.head["discard_post"]
    head["flags"] |= last.head["flags"]
    return replace(first, head=head, data=data, trajectory=np.empty((data.shape[1], 0), np.float32))
