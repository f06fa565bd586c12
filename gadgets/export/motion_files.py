"""The motion in a results folder: each beat's position as CSV, and each bin's field and self-iNAV as NIfTI."""

import csv
from pathlib import Path

from gadgets.export.folder import FIELD, SELF_INAV
from gadgets.export.nifti import write_nifti, write_nifti_field
from gadgets.mrd.geometry import Placement
from nrmc_core.data.result import Breathing, Registration

COLUMNS = ("beat", "time_s", "read_mm", "phase_mm", "slice_mm", "bin")


def write_motion_table(path: Path, breathing: Breathing) -> None:
    """One row a beat. A position that was not measured is written as nan.

    The time is that of the beat's first readout, from the first beat's; without time stamps, a second a beat. The
    position is along the scan's directions, from the heart's mean in bin 0. Higher bins lie further from that one.
    """
    with path.open("w", newline="", encoding="ascii") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(COLUMNS)
        beats = zip(breathing.times_s, breathing.shifts_mm, breathing.bins, strict=True)
        for beat, (time_s, shift_mm, bin_index) in enumerate(beats):
            table.writerow([beat, *(f"{value:z.4f}" for value in (time_s, *shift_mm[::-1])), int(bin_index)])


def write_motion_fields(folder: Path, registration: Registration, placement: Placement) -> None:
    """As ITK has them, in LPS mm and backward: resampling the final image through one gives that bin's image."""
    for bin, (field_mm, self_inav) in enumerate(zip(registration.fields_mm, registration.self_inavs, strict=True)):
        write_nifti_field(folder / FIELD.format(bin), field_mm, registration.grid, placement)
        write_nifti(folder / SELF_INAV.format(bin), self_inav, registration.grid, placement)
