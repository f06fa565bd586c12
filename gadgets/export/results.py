"""The files that a reconstruction leaves in its folder."""

from collections.abc import Sequence
from pathlib import Path

from gadgets.chain.series import Series, Volume
from gadgets.export.motion_fields import MOTION_FILES, write_motion_fields
from gadgets.export.motion_table import write_motion_table
from gadgets.export.nifti import write_nifti
from gadgets.export.summary import write_summary
from gadgets.mrd.header import Header
from gadgets.mrd.images import mrd_images, write_images
from nrmc_core.journal import Journal
from nrmc_core.settings import Settings

NIFTI, MRD_IMAGES, MOTION_TABLE, SUMMARY = "image.nii.gz", "images.h5", "motion.csv", "summary.json"
RESULT_FILES = NIFTI, MRD_IMAGES, MOTION_TABLE, *MOTION_FILES, SUMMARY
"""The summary comes last: a folder that has one is complete."""


def write_results(
    folder: Path, volumes: Sequence[Volume], header: Header, settings: Settings, journal: Journal
) -> None:
    """Every volume goes into the MRD file; the other files describe the final one."""
    final = next(volume for volume in volumes if volume.series is Series.FINAL)
    with journal.stage("writing"):
        write_nifti(folder / NIFTI, final.magnitude, final.grid, final.placement)
        images = (image for volume in volumes for image in mrd_images(volume, header, settings))
        write_images(folder / MRD_IMAGES, images)
        if final.result.breathing is not None:
            write_motion_table(folder / MOTION_TABLE, final.result.breathing)
        if settings.save_motion and final.result.registration is not None:
            write_motion_fields(folder, final.result.registration, final.placement)
        elif settings.save_motion:
            journal.warn("no_fields", "save_motion is set, but no nonrigid fields were applied, so none are saved.")
    write_summary(folder / SUMMARY, final, settings, journal)
