"""The command tree, and the exit status: 0 done, 2 bad input or usage, 1 anything else."""

import os
import sys
import traceback
from collections.abc import Sequence
from typing import Annotated

import typer

from gadgets.cli.axes import axes
from gadgets.cli.batch import batch
from gadgets.cli.demo import demo
from gadgets.cli.doctor import doctor
from gadgets.cli.inspect import inspect
from gadgets.cli.install_gadgetron import install_gadgetron
from gadgets.cli.recon import recon
from gadgets.cli.send import send
from gadgets.cli.sequence import sequence
from gadgets.cli.serve import serve
from gadgets.cli.simulate import simulate
from gadgets.transports.log import printable
from nrmc_core.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Plain help starts in half the time.
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (demo, recon, batch, inspect, serve, send, simulate, sequence, axes, doctor, install_gadgetron):
    app.command(short_help=command.__doc__)(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"nrmc {version('nrmc')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Nonrigid motion correction for free-breathing 3D cones coronary MR angiography."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command line, by default the process's own, and return its exit status."""
    # Under a notebook this names a backend that we lack, and Matplotlib would then refuse to load.
    os.environ.pop("MPLBACKEND", None)
    try:
        app(arguments, prog_name="nrmc")
    except SystemExit as stop:
        return stop.code if stop.code in (0, 2) else 1
    except (InputError, OSError, MemoryError, FloatingPointError) as error:
        # The cause lies with the input or the machine, so a traceback would not help.
        print(f"error: {printable(str(error) or type(error).__name__)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except Exception:
        traceback.print_exc()
        return 1
    return 0
