"""The command `nrmc batch`. The work is done in `gadgets.cohort`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.cli.console import console_journal
from gadgets.cohort.job import JobStatus
from gadgets.transports.log import printable
from nrmc_core.errors import InputError
from nrmc_core.settings import Settings


def batch(
    scans: Annotated[list[Path], typer.Argument(metavar="SCAN...", help="ISMRMRD HDF5 or stream files.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Gets a folder for each scan.")],
    scheduler: Annotated[
        str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    jobs: Annotated[
        int, typer.Option("--jobs", min=1, help="Scans at once on this machine, which share its cores and memory.")
    ] = 1,
    patience_s: Annotated[
        float, typer.Option("--patience-s", min=0, help="Seconds to wait while the scheduler has no worker.")
    ] = 600,
    sequence: options.SequencePath = None,
    motion: options.Motion = None,
    preset: options.Preset = "default",
    assignments: options.Assignments = None,
    config: options.Config = None,
    device: options.Device = None,
    dicom: options.Dicom = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Reconstruct many scans, skipping those that are done, and sum them up in a table."""
    with_flags = partial(
        options.settings_from_flags, preset, assignments, config, motion=motion, device=device, sequence_path=sequence
    )
    with_flags(Settings())  # A mistyped flag is one error, not one for each scan.
    if scheduler is not None and jobs > 1:
        raise InputError("--jobs is for this machine. With --scheduler, each worker takes one scan at a time.")

    from gadgets.cohort.lock import locked
    from gadgets.cohort.pools import open_pool
    from gadgets.cohort.run import run_cohort
    from gadgets.cohort.table import TABLE, table_lines
    from gadgets.export.destination import Destination

    Destination(output, [TABLE], overwrite=True).check()
    # A link keeps its own name, since a data store may name the targets by hash.
    paths = [scan.parent.resolve() / scan.name for scan in scans]
    with console_journal("batch"), open_pool(scheduler, jobs) as pool, locked(output, wait=False):
        try:
            rows = run_cohort(paths, output.absolute(), with_flags, pool, patience_s, dicom=dicom, overwrite=overwrite)
        except KeyboardInterrupt:
            raise InterruptedError(f"Stopped. {output / TABLE} says what is done; run this again to go on.") from None
    print(*table_lines(rows), printable(f"The table is {output / TABLE}"), sep="\n")
    statuses = {row.status for row in rows}
    if statuses & {JobStatus.FAILED, JobStatus.FALLBACK}:
        raise typer.Exit(1)
    if JobStatus.REFUSED in statuses:
        raise typer.Exit(2)
