"""Take the trajectories from a second ISMRMRD file, which a sequence's script has written readout for readout."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import h5py

from gadgets.mrd.acquisition import NOISE, Acquisition, CutOff
from gadgets.mrd.hdf5 import holds_scan, read_acquisitions
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions


def with_planned_trajectories(
    acquisitions: Iterable[Acquisition], options: InputOptions, journal: Journal
) -> tuple[Iterable[Acquisition], InputOptions]:
    """If `trajectory_file` is an ISMRMRD file, return readouts that carry its trajectories, and options without it."""
    if not options.trajectory_file or (group := _scan_group(Path(options.trajectory_file))) is None:
        return acquisitions, options
    journal.infer("imaging_trajectory_matched_by", "order, in an ISMRMRD file")
    return _paired(acquisitions, Path(options.trajectory_file), group), replace(options, trajectory_file="")


def _scan_group(path: Path) -> str | None:
    """The name of the file's group of readouts. None for any other file, which is then read as a table, or refused."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            names = [name for name in file if holds_scan(file.get(name))]
    except OSError:
        return None
    if len(names) > 1:
        raise InputError(f"trajectory_file is an ISMRMRD file with {len(names)} scans. Give one with only this scan's.")
    return next(iter(names), None)


def _paired(acquisitions: Iterable[Acquisition], path: Path, group: str) -> Iterator[Acquisition]:
    """Noise has no trajectory, and either file may lack it, so it is not counted."""
    count = 0
    with h5py.File(path, "r", locking=False) as file:
        plan = (each for each in read_acquisitions(file[group]) if not each.has_flag(NOISE))
        for readout in acquisitions:
            if not readout.has_flag(NOISE):
                count += 1
                readout = _with_trajectory(readout, next(plan, None), count)
            yield readout
        if left := sum(1 for _ in plan):
            raise CutOff(f"The scan stopped after {count} of the {count + left} readouts in trajectory_file.")


def _with_trajectory(readout: Acquisition, planned: Acquisition | None, number: int) -> Acquisition:
    advice = "It is an ISMRMRD file, and must hold the same readouts as the scan, in the same order."
    if planned is None:
        raise InputError(f"The scan has more readouts than the {number - 1} in trajectory_file. {advice}")
    samples, columns = planned.trajectory.shape
    if columns and samples != readout.data.shape[1]:
        raise InputError(
            f"Readout {number} has {readout.data.shape[1]} samples, and in trajectory_file {samples}. {advice}"
        )
    if not columns:
        return readout
    head = readout.head.copy()
    head["trajectory_dimensions"] = columns
    return replace(readout, head=head, trajectory=planned.trajectory)
