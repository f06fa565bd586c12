"""Results that were written, but are less than was asked for."""

import sys

import typer

from gadgets.status import Status
from gadgets.transports.log import printable


def exit_if_short(status: Status) -> None:
    """A fallback is written like any result, so the exit status must tell a script that it is one."""
    if status.shortfall:
        print(printable(f"error: {status.shortfall}"), file=sys.stderr)
        raise typer.Exit(1)
