"""The files that the two releases numbered 0.1.0 left, and the command line as a user reaches it."""

import json
from importlib.metadata import entry_points
from pathlib import Path

import nibabel

F4FC381 = Path(__file__).parent / "released" / "v0_1"
D654A0E = Path(__file__).parent / "released" / "d654a0e"
SURFACE = json.loads((D654A0E / "surface.json").read_text())
SCAN = F4FC381 / "scan.h5"
"""Both releases made their results, cohort and spool file from this scan."""


def nrmc(*arguments):
    """The exit status."""
    return entry_points(group="console_scripts")["nrmc"].load()([str(each) for each in arguments])


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def image_in(folder):
    return nibabel.load(folder / "image.nii.gz").get_fdata().T
