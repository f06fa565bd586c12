"""`nrmc recon`."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gadgets.cli import options
from gadgets.cli.console import console_journal
from gadgets.transports.log import printable
from nrmc_core.journal import Journal
from nrmc_core.settings import Settings

if TYPE_CHECKING:
    from gadgets.chain.series import Volume
    from gadgets.mrd.header import Header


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
    from gadgets.export.results import results_destination, write_results
    from gadgets.transports.file import stored_settings

    destination = results_destination(output, overwrite, dicom=dicom)
    destination.check()
    with console_journal("standard input" if str(scan) == "-" else scan.name) as journal:
        stored = stored_settings(scan, journal)
        settings = options.settings_from_flags(preset, assignments, config, stored, motion=motion, device=device)
        header, volumes = reconstruct_file(scan, settings, journal)
        with destination.publishing() as folder:
            write_results(folder, volumes, header, settings, journal, dicom)
    print(printable(f"Results are in {output}"))
    exit_if_short(volumes, journal)


def reconstruct_file(scan: Path, settings: Settings, journal: Journal) -> tuple["Header", list["Volume"]]:
    from gadgets.chain.run import run_chain
    from gadgets.chain.series import wanted_series
    from gadgets.transports.file import open_scan

    with open_scan(scan, journal) as (header, acquisitions):
        return header, list(run_chain(header, acquisitions, settings, journal, wanted_series(settings, online=False)))


def shortfall(volumes: Iterable["Volume"], journal: Journal) -> str:
    """Why the results that were written are less than was asked for; empty if they are not."""
    failures = [volume.failure for volume in volumes if volume.failure]
    failures += [warning["message"] for warning in journal.warnings if warning["code"] == "dicom_failed"]
    return failures[0] if failures else ""


def exit_if_short(volumes: Iterable["Volume"], journal: Journal) -> None:
    """A fallback is written like any result, so the exit status must tell a script that it is one."""
    if missing := shortfall(volumes, journal):
        print(printable(f"error: {missing}"), file=sys.stderr)
        raise typer.Exit(1)
