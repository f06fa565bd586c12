"""The files that a reconstruction leaves in its folder."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gadgets.export.destination import disk_is_full
from gadgets.export.estimate_file import write_estimate
from gadgets.export.folder import DICOM, ESTIMATE, MOTION_TABLE, MRD_IMAGES, NIFTI, REPORT, STATES, SUMMARY
from gadgets.export.motion_files import write_motion_fields, write_motion_table
from gadgets.export.mrd_images import mrd_images, write_images
from gadgets.export.nifti import write_nifti
from gadgets.export.report.page import write_report
from gadgets.export.summary import write_summary
from gadgets.mrd.header import Header
from gadgets.series import Series, Volume, describe, final_volume, stacked_states
from gadgets.status import Status
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings


def write_results(
    folder: Path,
    volumes: Sequence[Volume],
    header: Header,
    settings: Settings,
    journal: Journal,
    dicom: bool = False,
    cancel: CancelToken | None = None,
) -> Status:
    """Every series goes into the MRD file; the other files describe the final one.

    If the DICOM series or the report cannot be made, that is a warning, so that the images are not lost with it.
    A full disk is an error, since making room mends it.
    `cancel` gives up the report alone.
    """
    final = final_volume(volumes)
    status = final.status
    with journal.stage("writing"):
        write_nifti(folder / NIFTI, final.magnitude, final.grid, final.placement, status.marks)
        if (states := stacked_states(volumes)) is not None:
            write_nifti(folder / STATES, states, final.grid, final.placement, status.marks)
        stored = (volume for volume in volumes if volume.series is not Series.COMPARISON)
        images = (image for volume in stored for image in mrd_images(volume, header, settings))
        write_images(folder / MRD_IMAGES, images)
        if final.result.breathing is not None:
            write_motion_table(folder / MOTION_TABLE, final.result.breathing)
        if settings.save_motion and final.result.registration is not None:
            write_motion_fields(folder, final.result.registration, final.placement)
        elif settings.save_motion:
            journal.warn(Code.NO_FIELDS, "save_motion is set, but no nonrigid fields were applied, so none are saved.")
        if final.saved:  # With the settings as they were given, like the summary, and not as the stages resolved them.
            write_estimate(folder / ESTIMATE, replace(final.saved, settings=settings))
        if dicom:
            status = replace(status, dicom_failure=_try_dicom(folder / DICOM, final, header, journal))
    try:
        if cancel and cancel.cancelled:
            raise InterruptedError("the run was stopped")
        with journal.stage("report"):
            write_report(folder / REPORT, final, volumes, settings, journal)
    except Exception as error:
        if disk_is_full(error):
            raise
        (folder / REPORT).unlink(missing_ok=True)
        journal.warn(
            Code.REPORT_FAILED, f"The report could not be made ({describe(error)}). The images are unaffected."
        )
    write_summary(folder / SUMMARY, final, settings, journal, dicom=(folder / DICOM).is_dir())
    return status


def _try_dicom(folder: Path, final: Volume, header: Header, journal: Journal) -> str:
    """Why the series is missing; empty if it was written."""
    try:
        from gadgets.export.dicom import write_dicom  # pydicom is slow to load, and seldom wanted.

        write_dicom(folder, final, header, journal)
    except Exception as error:
        if disk_is_full(error):
            raise
        shutil.rmtree(folder, ignore_errors=True)
        failure = f"The DICOM series could not be written ({describe(error)})."
        journal.warn(Code.DICOM_FAILED, failure)
        return failure
    return ""
