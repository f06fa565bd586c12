"""`nrmc demo`."""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.cli.console import console_journal, exit_if_short
from gadgets.transports.log import printable
from nrmc_core.settings import Settings

DEFAULT_FOLDER = Path("nrmc-demo")
SCAN = "scan.h5"
PICTURE = "comparison.png"
NO_CORRECTION = Settings(motion="none", scanner_corrections=False)


def demo(
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.", show_default=f"{DEFAULT_FOLDER}"),
    ] = None,
    size: options.Size = "demo",
    flaws: Annotated[bool, typer.Option(help="The scanner has six ordinary flaws.")] = True,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a scan, and picture it beside the truth with each correction added in turn."""
    from gadgets.chain import run_chain
    from gadgets.export.comparison import write_comparison
    from gadgets.export.folder import REPORT, results_destination
    from gadgets.export.results import write_results
    from gadgets.export.simulation import truth_path, write_simulation
    from gadgets.series import Series
    from gadgets.transports.file import open_scan
    from nrmc_core.runtime.journal import SilentJournal
    from nrmc_core.simulation import PROTOCOLS, Subject, image_errors
    from nrmc_core.simulation.parameters import DEMO_FLAWS

    output = output or (DEFAULT_FOLDER if overwrite else _unused_folder())
    destination = results_destination(output, overwrite, extras=(SCAN, truth_path(Path(SCAN)).name, PICTURE))
    destination.check()
    settings = Settings()
    series = Series.UNCORRECTED, Series.TRANSLATION, Series.FINAL
    with console_journal("demo") as journal, destination.publishing() as folder:
        truth = write_simulation(folder / SCAN, PROTOCOLS[size], Subject(), journal, DEMO_FLAWS if flaws else None)
        with open_scan(folder / SCAN) as (header, acquisitions):
            volumes = list(run_chain(header, acquisitions, settings, journal, series))
        images = {volume.label: volume.magnitude for volume in volumes}
        if flaws:
            with open_scan(folder / SCAN) as (header, acquisitions), journal.stage("image with the flaws left"):
                (flawed,) = run_chain(header, acquisitions, NO_CORRECTION, SilentJournal())
            images = {"as acquired": flawed.magnitude, "flaws corrected": images.pop(volumes[0].label)} | images
        errors = {label: image_errors(image, truth) for label, image in images.items()}
        write_comparison(folder / PICTURE, truth, images, errors)
        status = write_results(folder, volumes, header, settings, journal)
    print("Error against the truth")
    for label, by_region in errors.items():
        print(f"  {label:<17}", *(f"{region} {error:5.1%}" for region, error in by_region.items()), sep="   ")
    if flaws:
        found = journal.inferred.get("gradient_delays_us")
        print(f"Gradient delays in us: {list(DEMO_FLAWS.delays_us)} simulated, {found} found")
    made = [str(output / name) for name in (PICTURE, REPORT) if (output / name).exists()]
    print(printable(f"See {' and '.join(made)}"))
    exit_if_short(status)


def _unused_folder() -> Path:
    """A second demo goes in nrmc-demo/run-2, and so on, so that it neither fails nor replaces anything."""
    folders = (DEFAULT_FOLDER if run == 1 else DEFAULT_FOLDER / f"run-{run}" for run in count(1))
    return next(folder for folder in folders if not (folder.is_dir() and any(folder.iterdir())))
