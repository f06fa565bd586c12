"""Each bin's field and self-iNAV as NIfTI, for ITK and the tools built on it."""

from pathlib import Path

from gadgets.export.folder import FIELD, SELF_INAV
from gadgets.export.nifti import write_nifti, write_nifti_field
from gadgets.mrd.geometry import Placement
from nrmc_core.data.result import Registration


def write_motion_fields(folder: Path, registration: Registration, placement: Placement) -> None:
    """Vectors are LPS mm and pull, as ITK's do: resampling the final image through one gives that bin's image."""
    for bin, (field_mm, self_inav) in enumerate(zip(registration.fields_mm, registration.self_inavs, strict=True)):
        write_nifti_field(folder / FIELD.format(bin), field_mm, registration.grid, placement)
        write_nifti(folder / SELF_INAV.format(bin), self_inav, registration.grid, placement)
