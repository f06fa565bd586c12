"""Flags that several commands share."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import typer

from nrmc_core.errors import InputError
from nrmc_core.settings import PRESETS, SETTINGS, Settings


def _flag_for(name: str) -> typer.models.OptionInfo:
    setting = SETTINGS[name]
    return typer.Option(f"--{name}", metavar="|".join(setting.choices), help=setting.help, show_default=setting.default)


Motion = Annotated[str | None, _flag_for("motion")]
Device = Annotated[str | None, _flag_for("device")]
Preset = Annotated[str, typer.Option("--preset", metavar="|".join(PRESETS), help="The settings to start from.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help=f"Change a setting; may be repeated. {', '.join(SETTINGS)}."),
]
Size = Annotated[
    Literal["tiny", "demo", "small", "paper"], typer.Option("--size", help="How large a scan to simulate.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the files of an earlier run.")]


def settings_from_flags(preset: str, assignments: Sequence[str] | None, **flags: str | None) -> Settings:
    """The preset, changed by each `--set` in turn and then by the settings that have a flag of their own."""
    changes = {}
    for assignment in assignments or ():
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, as in --set bins=5, not {assignment!r:.60}.")
        changes[name.strip()] = value
    return Settings.preset(preset).updated(changes | given(**flags))


def given(**flags: object) -> dict[str, Any]:
    """The flags that were on the command line."""
    return {name: value for name, value in flags.items() if value is not None}
