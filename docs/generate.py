"""Rewrites the manual's generated tables from the code: python docs/generate.py

A table stands between `<!-- generated: NAME -->` and `<!-- end -->`.
"""

import ast
import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

from typer.main import get_command

from gadgets.cli.app import app
from gadgets.mrd.limits import Limits
from nrmc_core.options import AUTO, Options, Setting, settings_of
from nrmc_core.quality.warnings import Code, Severity
from nrmc_core.sequence.protocol_options import ProtocolOptions
from nrmc_core.sequence.systems import SYSTEMS
from nrmc_core.settings import PRESETS, Settings

PACKAGES = "nrmc", "nrmc_core", "nrmc_core.operators", "nrmc_core.solvers", "nrmc_core.simulation"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def commands() -> str:
    group: Any = get_command(app)
    return table(("Command", "Does"), ((f"`{name}`", each.short_help) for name, each in group.commands.items()))


def presets() -> str:
    changes = {name: ", ".join(f"`{key}={value}`" for key, value in each.items()) for name, each in PRESETS.items()}
    return table(("Preset", "Changes"), ((f"`{name}`", text) for name, text in changes.items() if text))


def settings(group: type[Options]) -> str:
    rows = (
        (f"`{name}={_default(each)}`{' (local)' * each.local}", _values(each), each.help)
        for name, each in settings_of(group).items()
    )
    return table(("Setting and default", "Values", "Meaning"), rows)


def _default(setting: Setting) -> str:
    return AUTO if setting.default == () else str(setting.default).lower().removesuffix(".0")


def _values(setting: Setting) -> str:
    if setting.limits:
        low, high = (f"{limit:.0f}" if limit == int(limit) else f"{limit:.7f}".rstrip("0") for limit in setting.limits)
        return f"{f'{setting.length} numbers, ' if setting.length else ''}{low} to {high}"
    return ", ".join(setting.choices) or setting.allowed.removeprefix("auto, ")


def systems() -> str:
    rows = ((f"`{name}`", *(f"{value:g}" for value in system[:3])) for name, system in SYSTEMS.items())
    return table(("System", "T", "mT/m", "T/m/s"), rows)


def public_names() -> str:
    sections = []
    for package in map(import_module, PACKAGES):
        values = {name: getattr(package, name) for name in package.__all__}
        rows = ((f"`{name}`", _summary(value)) for name, value in values.items() if callable(value))
        constants = "".join(f"\n\nAlso `{name}`." for name, value in values.items() if not callable(value))
        sections.append(table((f"From `{package.__name__}`", "Is"), rows) + constants)
    return "\n\n".join(sections)


def _summary(value: object) -> str:
    return re.split(r"(?<=\.)\s", inspect.getdoc(value) or "")[0]


def warnings(is_marked: bool) -> str:
    rows = [row for row in Code if (row.severity > Severity.CHECK) == is_marked]
    if not is_marked:
        return table(("Code", "Raised when", "What to do"), ((f"`{row}`", row.cause, row.advice) for row in rows))
    marks = {row: f"`_{row.mark.name.lower()}`" if row.mark else "None" for row in rows}
    return table(
        ("Code", "Mark", "Exit status", "Raised when", "What to do"),
        ((f"`{row}`", marks[row], str(int(row.severity is Severity.ERROR)), row.cause, row.advice) for row in rows),
    )


def limits() -> str:
    definition: Any = ast.parse(inspect.getsource(Limits)).body[0]
    rows = (
        (docstring.value.value, _amount(field.target.id, getattr(Limits, field.target.id)))
        for field, docstring in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(field.target, ast.Name)
    )
    return table(("What", "At most"), rows)


def _amount(name: str, value: float) -> str:
    if not name.endswith("_bytes"):
        return f"{value:,.0f}"
    return f"{value / 1e9:g} GB" if value % 2**20 else f"{value / 2**20:g} MiB"


TABLES: dict[str, Callable[[], str]] = {
    "commands": commands,
    "presets": presets,
    "settings": partial(settings, Settings),
    "sequence options": partial(settings, ProtocolOptions),
    "systems": systems,
    "public names": public_names,
    "limits": limits,
    "serious warnings": partial(warnings, True),
    "other warnings": partial(warnings, False),
}


def regenerated(page: str) -> str:
    def fill(marked: re.Match[str]) -> str:
        return f"<!-- generated: {marked[1]} -->\n\n{TABLES[marked[1]]()}\n\n<!-- end -->"

    return re.sub(r"<!-- generated: (.*?) -->.*?<!-- end -->", fill, page, flags=re.DOTALL)


if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.md"):
        path.write_text(regenerated(path.read_text("utf-8")), "utf-8", newline="\n")
