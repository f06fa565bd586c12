"""The command `nrmc sequence`. The work is done in `gadgets.pulseq.writing`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gadgets.cli import options
from gadgets.cli.console import listing
from gadgets.transports.log import printable
from nrmc_core.errors import InputError
from nrmc_core.options import settings_of
from nrmc_core.sequence.protocol_options import ProtocolOptions, SiteOptions

_PROTOCOL = settings_of(ProtocolOptions)


def _flag(name: str, metavar: str = "N") -> Any:
    """Return the command-line flag for the protocol option with this name, with the option's own help and default."""
    setting = _PROTOCOL[name]
    text = setting.help
    if len(setting.choices) >= 5:  # Too many for the flag's own column.
        text += f" One of {', '.join(setting.choices)}."
    elif setting.choices:
        metavar = "|".join(setting.choices)
    default = "auto" if setting.default == () else str(setting.default)
    return typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=text, show_default=default or False)


def sequence(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT.seq", help="The Pulseq file to write.")],
    size: Annotated[str | None, _flag("size")] = None,
    fov_mm: Annotated[str | None, _flag("fov_mm", "X,Y,Z")] = None,
    resolution_mm: Annotated[str | None, _flag("resolution_mm")] = None,
    acceleration: Annotated[str | None, _flag("acceleration")] = None,
    cones_per_beat: Annotated[str | None, _flag("cones_per_beat")] = None,
    system: Annotated[str | None, _flag("system", "NAME")] = None,
    tesla: Annotated[str | None, _flag("tesla")] = None,
    max_gradient: Annotated[str | None, _flag("max_gradient")] = None,
    max_slew: Annotated[str | None, _flag("max_slew")] = None,
    asc: Annotated[str | None, _flag("asc", "FILE")] = None,
    resonances: Annotated[str | None, _flag("resonances", "BANDS")] = None,
    form: Annotated[str | None, _flag("format")] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help=f"Change an option; may be repeated. {', '.join(_PROTOCOL)}."),
    ] = None,
    phantom: Annotated[bool, typer.Option("--phantom", help="Write the short scan for nrmc axes instead.")] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Write the cones sequence as a Pulseq file, and draw it beside that as OUT.png."""
    from gadgets.export.destination import Destination

    if output.suffix != ".seq":
        raise InputError(f"A Pulseq file's name ends in .seq, and {output.name!r} does not.")
    flags = options.given(
        size=size, fov_mm=fov_mm, resolution_mm=resolution_mm, acceleration=acceleration, system=system, tesla=tesla,
        cones_per_beat=cones_per_beat, max_gradient=max_gradient, max_slew=max_slew, asc=asc, resonances=resonances,
        format=form,
    )  # fmt: skip
    chosen = ProtocolOptions().updated(given := options.assigned(assignments) | flags)
    if phantom and (fixed := [name for name in given if name not in settings_of(SiteOptions)]):
        raise InputError(
            f"The phantom's protocol is fixed, and takes only the scanner's options. Leave out {fixed[0]}."
        )
    picture = output.with_suffix(".png")
    destination = Destination(output.parent, (picture.name, output.name), overwrite)
    destination.check()

    from gadgets.pulseq.writing.write import write_sequence

    with destination.publishing() as folder:
        sections = write_sequence(folder / output.name, folder / picture.name, chosen, phantom)
    for line in listing(sections):
        print(line)
    print(printable(f"Wrote {output} and {picture}"))
    print("No scanner has played this sequence. Your site's own safety checks and a phantom come before any person.")
