"""The command `nrmc inspect`. `survey` reads the scan, and `description` puts what it found into words."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.transports.log import printable
from nrmc_core.runtime.journal import Journal, logger


def inspect(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="An ISMRMRD HDF5 or stream file; - is standard input.")],
    sequence: options.SequencePath = None,
    motion: options.Motion = None,
    preset: options.Preset = "default",
    assignments: options.Assignments = None,
    config: options.Config = None,
    device: options.Device = None,
) -> None:
    """Say what a scan holds, and whether and how it can be reconstructed. Exits with 2 if it cannot as asked."""
    from gadgets.transports.file import open_scan, stored_settings

    journal = Journal()
    silence = logging.NullHandler()  # The description lists the warnings.
    logger.addHandler(silence)
    try:
        stored = stored_settings(scan, journal)
        settings = options.settings_from_flags(
            preset, assignments, config, stored, journal, motion=motion, device=device, sequence_path=sequence
        )
        with open_scan(scan, settings, journal) as (header, acquisitions):
            from gadgets.cli.description import describe_scan
            from gadgets.cli.survey import survey_scan

            survey = survey_scan(header, acquisitions, settings, journal)
        lines = list(describe_scan(survey, settings, journal))
    finally:
        logger.removeHandler(silence)
    for line in lines:
        print(printable(line))
    if settings.motion in survey.refusals:
        raise typer.Exit(2)
