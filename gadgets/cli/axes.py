"""The command `nrmc axes`, which finds a scanner's `trajectory_columns` from a scan of a phantom."""

from pathlib import Path
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.cli.console import console_journal
from nrmc_core.errors import InputError
from nrmc_core.options import Setting

_PLACE = Setting((), "", limits=(-500, 500), length=3)
"""Parses --phantom-mm: three distances from the landmark, each within half a metre."""
_AS_PLAYED = {
    "motion": "none",
    "trajectory_columns": "read,phase,slice",
    "reverse_kspace": False,
    "scanner_corrections": False,
}
"""The settings that show the phantom along the sequence's own axes, with nothing corrected."""


def axes(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="The scan of nrmc sequence --phantom.")],
    sequence: options.SequencePath = None,
    phantom_mm: Annotated[
        str, typer.Option(metavar="L,P,H", help="The phantom's centre: left of, behind and headward of the landmark.")
    ] = "0,0,0",
    assignments: options.Assignments = None,
) -> None:
    """Find the signs and order of a scanner's axes from a phantom, and print the setting."""
    try:
        place_mm = _PLACE.parse(phantom_mm) or (0, 0, 0)
    except ValueError:
        raise InputError(f"--phantom-mm takes three numbers, as in 25,-55,85, not {phantom_mm!r:.60}.") from None
    settings = options.settings_from_flags("default", assignments, sequence_path=sequence)
    settings = settings.updated(_AS_PLAYED)

    import numpy as np

    from gadgets.cli.orientation import find_orientation
    from gadgets.series import final_volume
    from gadgets.transports.file import open_scan
    from gadgets.transports.replay import reconstruct_stored

    with console_journal(scan.name) as journal, open_scan(scan, settings, journal) as (header, acquisitions):
        volume = final_volume(reconstruct_stored(header, acquisitions, settings, journal))
    if volume.status.unreliable or volume.status.partial:
        doubt = volume.status.unreliable or "The scan stopped early."
        raise InputError(f"The phantom's image cannot be trusted. {doubt}")
    found = find_orientation(volume.magnitude, volume.grid, volume.placement, np.array(place_mm))
    for name, vector_mm in (("expected", found.expected_mm), ("found", found.found_mm)):
        print(f"The phantom was {name} at read, phase, slice = {', '.join(f'{each:.0f}' for each in vector_mm)} mm.")
    print("Give this with every scan of this scanner that has the same slab orientation and interpreter settings:")
    print(f"--set trajectory_columns={found.columns}")
