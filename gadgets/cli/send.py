"""The command `nrmc send`. The work is done in `gadgets.transports.client`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.cli.console import console_journal
from gadgets.cli.serve import DEFAULT_HOST, DEFAULT_PORT
from gadgets.transports.log import printable
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.settings import SETTINGS, Settings

_FOR_OPENING = "hdf5_group", "noise_file"
"""The settings that the client applies itself as it opens the scan, and so does not send."""


def send(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="An ISMRMRD file, or - for standard input.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the images.")],
    host: Annotated[str, typer.Option("--host", help="The server's address.")] = DEFAULT_HOST,
    port: Annotated[int, typer.Option("--port", min=1, max=65535, help="The server's port.")] = DEFAULT_PORT,
    realtime: Annotated[bool, typer.Option("--realtime", help="Send at the pace of the scanner.")] = False,
    motion: options.Motion = None,
    preset: options.Preset = "default",
    assignments: options.Assignments = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Send a scan to an MRD server, as a scanner would, and save the images that come back."""
    settings = options.settings_from_flags(preset, assignments, motion=motion)
    # Only what was asked for is sent, so that the server's own flags hold for the rest.
    names = options.assigned(assignments) | options.given(motion=motion)
    if local := [name for name in names if SETTINGS[name].local and name not in _FOR_OPENING]:
        raise InputError(f"Setting {local[0]} is not accepted over the network. Give it to nrmc serve.")
    parameters = {name: getattr(settings, name) for name in names if name not in _FOR_OPENING}
    parameters |= {"preset": preset} if preset != "default" else {}

    from gadgets.export.folder import results_destination
    from gadgets.export.received import missing_slices, warnings_of, write_received
    from gadgets.transports.client import exchange, scan_messages
    from gadgets.transports.file import open_scan, stored_settings

    destination = results_destination(output, overwrite)
    destination.check()
    with console_journal(scan.name) as journal, open_scan(scan, settings, journal) as (header, acquisitions):
        if stored_settings(scan, journal) != Settings():
            journal.warn(
                Code.STORED_SETTINGS_IGNORED, "The settings stored with the scan are not sent. Give them as flags."
            )
        messages = scan_messages(header, acquisitions, parameters, journal)
        reply = exchange((host, port), messages, settings.tick_ms if realtime else None)
    if reply.images:
        with destination.publishing() as folder:
            write_received(folder, reply.images, header)
        print(printable(f"Images are in {output}"))
    for warning in warnings_of(reply.images):
        print(f"warning: {warning}", file=sys.stderr)
    if missing := missing_slices(reply.images):
        reply.errors.append(missing)
    if reply.errors or not reply.images:
        raise ConnectionError(" ".join(reply.errors) or "The server sent no image.")
