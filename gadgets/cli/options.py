"""Flags that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import PRESETS, SETTINGS, Settings


def _flag_for(name: str) -> typer.models.OptionInfo:
    setting = SETTINGS[name]
    return typer.Option(f"--{name}", metavar="|".join(setting.choices), help=setting.help, show_default=setting.default)


Motion = Annotated[str | None, _flag_for("motion")]
Device = Annotated[str | None, _flag_for("device")]
SequencePath = Annotated[str | None, typer.Option("--sequence", metavar="PATH", help=SETTINGS["sequence_path"].help)]
Preset = Annotated[str, typer.Option("--preset", metavar="|".join(PRESETS), help="The settings to start from.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help=f"Change a setting; may be repeated. {', '.join(SETTINGS)}."),
]
Config = Annotated[
    Path | None,
    typer.Option("--config", metavar="CHAIN.xml", help="Take settings from a Gadgetron chain, or a scanner's JSON."),
]
SizeName = Literal["tiny", "demo", "small", "paper"]
Size = Annotated[SizeName, typer.Option("--size", help="How large a scan to simulate.")]
Dicom = Annotated[bool, typer.Option("--dicom", help="Also write the volume as a DICOM series, in DIR/dicom.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the files of an earlier run.")]


def settings_from_flags(
    preset: str,
    assignments: Sequence[str] | None,
    config: Path | None = None,
    base: Settings | None = None,
    journal: Journal | None = None,
    **flags: str | None,
) -> Settings:
    """`base`, changed by the preset, the chain file, each `--set` in turn and then the settings' own flags."""
    settings = (base or Settings()).with_preset(preset)
    if config is not None:
        from gadgets.files.settings.load import settings_from_file

        settings = settings_from_file(config, settings, journal)
    return settings.updated(assigned(assignments) | given(**flags))


def assigned(assignments: Sequence[str] | None) -> dict[str, str]:
    """The value of each `--set NAME=VALUE`, by name."""
    changes = {}
    for assignment in assignments or ():
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, as in --set bins=5, not {assignment!r:.60}.")
        changes[name.strip()] = value
    return changes


def given(**flags: object) -> dict[str, Any]:
    """The flags that were on the command line."""
    return {name: value for name, value in flags.items() if value is not None}
