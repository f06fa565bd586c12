"""The command `nrmc install-gadgetron`."""

import shutil
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from gadgets.export.destination import Destination
from gadgets.transports.log import printable
from nrmc_core.errors import InputError

SHIPPED_CHAINS = Path(__file__).parents[2] / "config_xml"
"""The folder of nrmc's chain files. It lies beside the `gadgets` package, in a clone and in an installation alike."""


def install_gadgetron(
    home: Annotated[
        Path | None,
        typer.Argument(
            metavar="[HOME]",
            envvar="GADGETRON_HOME",
            help="The folder that holds Gadgetron's bin and share; by default that of the gadgetron on PATH.",
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace chains that differ from nrmc's.")] = False,
) -> None:
    """Copy nrmc's chain files to a Gadgetron installation."""
    folder = _config_folder(home)
    chains = {path.name: path.read_bytes() for path in sorted(SHIPPED_CHAINS.glob("nrmc_*.xml"))}
    outdated = [name for name, text in chains.items() if not _holds(folder / name, text)]
    if outdated:
        destination = Destination(folder, outdated, overwrite)
        destination.check()
        with destination.publishing() as scratch:
            for name in outdated:
                (scratch / name).write_bytes(chains[name])
    print(printable(f"{folder} has {', '.join(chains)}"))
    print(printable(f"For the execute chains, start Gadgetron with {Path(sys.executable).parent} first on its PATH."))
    if find_spec("gadgetron") is None:
        print("They also need the gadgetron package, which is missing: install nrmc with its [gadgetron] extra.")


def _config_folder(home: Path | None) -> Path:
    """Return Gadgetron's folder of chains, under `home` or else beside the `gadgetron` on PATH."""
    if home is None:
        program = shutil.which("gadgetron")
        if program is None:
            raise InputError("There is no gadgetron on PATH, and GADGETRON_HOME is not set. Give Gadgetron's folder.")
        home = Path(program).resolve().parents[1]
    if not (home / "share" / "gadgetron").is_dir():
        raise InputError(f"{home} has no share/gadgetron. Give the folder that holds Gadgetron's bin and share.")
    return home / "share" / "gadgetron" / "config"


def _holds(path: Path, text: bytes) -> bool:
    return path.is_file() and path.read_bytes() == text
