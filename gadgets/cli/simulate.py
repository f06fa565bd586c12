"""The command `nrmc simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.cli.console import console_journal
from gadgets.transports.log import printable
from nrmc_core.errors import InputError


def simulate(
    scan: Annotated[Path, typer.Argument(metavar="OUT.h5", help="The ISMRMRD file to write.")],
    size: options.Size = "small",
    seed: Annotated[int, typer.Option(help="Varies the anatomy, the breathing and the noise.")] = 0,
    still: Annotated[bool, typer.Option("--still", help="The subject does not breathe.")] = False,
    flaws: Annotated[bool, typer.Option("--flaws", help="Add six ordinary flaws of a scanner.")] = False,
    off_centre: Annotated[bool, typer.Option("--off-centre", help="Put the slab 54 mm from the isocentre.")] = False,
    trajectory: Annotated[
        str, typer.Option(help="Or radial, centre_out, stack_of_stars or stack_of_spirals.")
    ] = "cones",
    inav: Annotated[bool, typer.Option(help="Only triggered cones have an iNAV.")] = True,
    continuous: Annotated[bool, typer.Option("--continuous", help="The readouts run on, with no trigger.")] = False,
    belt: Annotated[bool, typer.Option("--belt", help="Record a respiratory belt.")] = False,
    coils: Annotated[int | None, typer.Option(help="Receive coils.", show_default="by size")] = None,
    beats: Annotated[int | None, typer.Option(help="Heartbeats or frames.", show_default="by size")] = None,
    undersampling: Annotated[float | None, typer.Option(help="Of the imaging cones.", show_default="1")] = None,
    noise: Annotated[float | None, typer.Option(help="Noise relative to blood.", show_default="0.02")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a free-breathing scan, and write its ground truth beside it as OUT.truth.npz."""
    from gadgets.export.destination import Destination
    from gadgets.export.simulation import truth_path, write_simulation
    from nrmc_core.simulation import PROTOCOLS, Scanner, Subject
    from nrmc_core.simulation.parameters import DEMO_FLAWS, HEART_POSITION_MM

    if not scan.name:
        raise InputError(f"{scan} is a folder. Name the file to write, as in scan.h5.")
    protocol = PROTOCOLS[size]
    if not inav or continuous or trajectory != protocol.trajectory:
        protocol = protocol.without_inav(trajectory, continuous)
    protocol = replace(protocol, **options.given(coils=coils, beats=beats, undersampling=undersampling))
    subject = Subject(belt=belt, **options.given(seed=seed, noise=noise, travel_mm=0.0 if still else None))
    scanner = DEMO_FLAWS if flaws else None
    if off_centre:
        scanner = replace(scanner or Scanner(), position_mm=HEART_POSITION_MM)
    destination = Destination(scan.parent, (truth_path(scan).name, scan.name), overwrite)
    destination.check()
    with console_journal(scan.name) as journal, destination.publishing() as folder:
        write_simulation(folder / scan.name, protocol, subject, journal, scanner)
    print(printable(f"Wrote {scan} and {truth_path(scan)}"))
