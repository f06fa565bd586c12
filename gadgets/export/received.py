"""Save the images that a server sent back to `nrmc send`."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import ismrmrd
import numpy as np

from gadgets.export.folder import MRD_IMAGES, NIFTI, STATES
from gadgets.export.mrd_images import SLICE_COUNT, write_images
from gadgets.export.nifti import write_nifti
from gadgets.mrd.geometry import Placement
from gadgets.mrd.header import Header
from gadgets.series import Series
from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.quality.warnings import Mark


def write_received(folder: Path, images: Sequence[ismrmrd.Image], header: Header) -> None:
    """Write all images to an MRD file. If nrmc's final series came whole, also write it and its states as NIfTI."""
    write_images(folder / MRD_IMAGES, images)
    if (final := _series(images, Series.FINAL)) and not missing_slices(images):
        magnitude, grid, placement = _stacked(final)
        placement = replace(placement, table_offset_mm=header.table_offset_mm)
        write_nifti(folder / NIFTI, magnitude, grid, placement, _marks(final))
        by_bin = [list(each) for _, each in groupby(_series(images, Series.STATES), lambda image: image.phase)]
        if by_bin and all(len(each) == len(final) for each in by_bin):
            write_nifti(
                folder / STATES, np.stack([_stacked(each)[0] for each in by_bin]), grid, placement, _marks(final)
            )


def missing_slices(images: Sequence[ismrmrd.Image]) -> str:
    """Return an error message if the final series lacks the number of slices that it states, or an empty string."""
    if final := _series(images, Series.FINAL):
        count, stated = sum(image.data.shape[1] for image in final), final[0].meta[SLICE_COUNT]
        if str(count) != str(stated):
            return f"The final series came with {count} of {stated} slices, so {NIFTI} is not written."
    return ""


def warnings_of(images: Sequence[ismrmrd.Image]) -> list[str]:
    """Return a sentence for each mark, such as partial, in the images' comments."""
    return [
        f"The images are marked {mark.name.lower()}. {mark.headline}; the server's log and report say why."
        for mark in _marks(images)
    ]


def _marks(images: Sequence[ismrmrd.Image]) -> list[Mark]:
    comments = " ".join(str(image.meta.get("ImageComments", "")) for image in images)
    return [mark for mark in Mark if mark.comment in comments]


def _series(images: Sequence[ismrmrd.Image], series: Series) -> list[ismrmrd.Image]:
    """Return the images of one of nrmc's series. Those of another server lack `SLICE_COUNT`, and are not returned."""
    return [each for each in images if each.image_series_index == series and SLICE_COUNT in each.meta]


def _stacked(images: Sequence[ismrmrd.Image]) -> tuple[RealArray, Grid, Placement]:
    """Return the magnitude [slice, phase, read], grid and placement of a series, with the scanner's scaling undone."""
    middle = images[len(images) // 2]
    pixels = np.concatenate([image.data[0] for image in images])
    magnitude = (pixels / float(middle.meta["GADGETRON_ScaleRatio"])).astype(np.float32)
    read_mm, phase_mm, slice_mm = middle.field_of_view
    placement = Placement(
        tuple(middle.position), tuple(middle.read_dir), tuple(middle.phase_dir), tuple(middle.slice_dir)
    )
    grid = Grid(magnitude.shape, (slice_mm * len(images), phase_mm, read_mm))
    return magnitude, grid, placement
