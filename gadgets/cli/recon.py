"""`nrmc recon`."""

from pathlib import Path
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.cli.console import console_journal, exit_if_short
from gadgets.transports.log import printable


def recon(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="An ISMRMRD HDF5 or stream file; - is standard input.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")],
    sequence: options.SequencePath = None,
    motion: options.Motion = None,
    preset: options.Preset = "default",
    assignments: options.Assignments = None,
    config: options.Config = None,
    device: options.Device = None,
    dicom: options.Dicom = False,
    overwrite: options.Overwrite = False,
    reuse: Annotated[
        Path | None,
        typer.Option("--reuse", metavar="RESULTS", help="Solve again from the estimate that save_motion wrote there."),
    ] = None,
) -> None:
    """Reconstruct a scan into one motion-corrected volume."""
    from gadgets.export.folder import results_destination
    from gadgets.transports.file import open_scan, stored_settings

    destination = results_destination(output, overwrite, dicom=dicom)
    destination.check()
    with console_journal("standard input" if str(scan) == "-" else scan.name) as journal:
        saved = None
        if reuse:
            from gadgets.export.estimate_file import read_estimate
            from nrmc_core.reuse import check_reusable

            saved = read_estimate(reuse)
        stored = saved.settings if saved else stored_settings(scan, journal)
        settings = options.settings_from_flags(
            preset, assignments, config, stored, journal, motion=motion, device=device, sequence_path=sequence
        )
        if saved:
            check_reusable(saved.settings, settings)
        with open_scan(scan, settings, journal) as (header, acquisitions):
            # These take seconds to load, which a file that is refused need not wait for.
            from gadgets.export.results import write_results
            from gadgets.transports.replay import reconstruct_stored

            volumes = reconstruct_stored(header, acquisitions, settings, journal, saved=saved)
        with destination.publishing() as folder:
            status = write_results(folder, volumes, header, settings, journal, dicom)
    print(printable(". ".join([f"Results are in {output}", *(mark.comment for mark in status.marks)])))
    exit_if_short(status)
