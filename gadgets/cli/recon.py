"""`nrmc recon`."""

from pathlib import Path
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.cli.console import console_journal, printable


def recon(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="An ISMRMRD file.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")],
    motion: options.Motion = None,
    preset: options.Preset = "default",
    assignments: options.Assignments = None,
    device: options.Device = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Reconstruct a scan into one motion-corrected volume."""
    settings = options.settings_from_flags(preset, assignments, motion=motion, device=device)

    from gadgets.chain.run import run_chain
    from gadgets.export.destination import Destination
    from gadgets.export.results import RESULT_FILES, write_results
    from gadgets.transports.file import open_scan

    destination = Destination(output, RESULT_FILES, overwrite)
    destination.check()
    with console_journal(scan.name) as journal:
        with open_scan(scan) as (header, acquisitions):
            volumes = list(run_chain(header, acquisitions, settings, journal))
        with destination.publishing() as folder:
            write_results(folder, volumes, header, settings, journal)
    print(printable(f"Results are in {output}"))
