"""`nrmc recon`."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gadgets.cli import options
from gadgets.cli.console import console_journal, printable

if TYPE_CHECKING:
    from gadgets.chain.series import Volume


def recon(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="An ISMRMRD HDF5 or stream file; - is standard input.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")],
    motion: options.Motion = None,
    preset: options.Preset = "default",
    assignments: options.Assignments = None,
    config: options.Config = None,
    device: options.Device = None,
    dicom: options.Dicom = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Reconstruct a scan into one motion-corrected volume."""
    from gadgets.chain.run import run_chain
    from gadgets.chain.series import wanted_series
    from gadgets.export.results import DICOM, results_destination, write_results
    from gadgets.transports.file import open_scan, stored_settings

    destination = results_destination(output, overwrite, dicom=dicom)
    destination.check()
    with console_journal("standard input" if str(scan) == "-" else scan.name) as journal:
        stored = stored_settings(scan, journal)
        settings = options.settings_from_flags(preset, assignments, config, stored, motion=motion, device=device)
        with open_scan(scan, journal) as (header, acquisitions):
            volumes = list(run_chain(header, acquisitions, settings, journal, wanted_series(settings, online=False)))
        with destination.publishing() as folder:
            write_results(folder, volumes, header, settings, journal, dicom)
    print(printable(f"Results are in {output}"))
    exit_if_failed(volumes)
    if dicom and not (output / DICOM).is_dir():
        print("error: The DICOM series could not be written; the warning above says why.", file=sys.stderr)
        raise typer.Exit(1)


def exit_if_failed(volumes: Iterable["Volume"]) -> None:
    """A fallback is written like any result, so the exit status must tell a script that it is one."""
    for volume in volumes:
        if volume.failure:
            print(printable(f"error: {volume.failure}"), file=sys.stderr)
            raise typer.Exit(1)
