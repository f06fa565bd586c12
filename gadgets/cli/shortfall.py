"""Results that were written, but are less than was asked for."""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

import typer

from gadgets.transports.log import printable
from nrmc_core.journal import Journal

if TYPE_CHECKING:
    from gadgets.chain.series import Volume


def shortfall(volumes: Iterable["Volume"], journal: Journal) -> str:
    """The cause, or empty if nothing is missing."""
    failures = [volume.failure for volume in volumes if volume.failure]
    failures += [warning["message"] for warning in journal.warnings if warning["code"] == "dicom_failed"]
    return failures[0] if failures else ""


def exit_if_short(volumes: Iterable["Volume"], journal: Journal) -> None:
    """A fallback is written like any result, so the exit status must tell a script that it is one."""
    if missing := shortfall(volumes, journal):
        print(printable(f"error: {missing}"), file=sys.stderr)
        raise typer.Exit(1)
