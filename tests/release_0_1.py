"""The files that release 0.1.0 left, and the command line as a user reaches it."""

import json
from importlib.metadata import entry_points
from pathlib import Path

import nibabel

FILES = Path(__file__).parent / "released" / "v0_1"
SURFACE = json.loads((FILES / "surface.json").read_text())
SCAN = FILES / "scan.h5"


def nrmc(*arguments):
    """The exit status."""
    return entry_points(group="console_scripts")["nrmc"].load()([str(each) for each in arguments])


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def image_in(folder):
    return nibabel.load(folder / "image.nii.gz").get_fdata().T
