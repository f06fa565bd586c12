"""A volume as the MRD images that a scanner takes.

MRD calls an image's `position` its centre without saying where that is on an even matrix. Here, as in the NIfTI
file, it is the centre of voxel `n // 2`: the origin of the Fourier transform, half a voxel past the geometric middle.
A whole volume therefore carries the acquisition's position unchanged.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import ismrmrd
import numpy as np

from gadgets.chain.series import Volume
from nrmc_core.scan import Array

SCANNER_MAXIMUM = 4095
"""Gadgetron clips to 12 bits without rescaling, and FIRE expects them."""

WINDOW_PERCENTILE = 99.5


def mrd_images(
    volume: Volume, layout: Literal["slices", "volume"] = "slices", pixels: Literal["uint16", "float"] = "uint16"
) -> Iterator[ismrmrd.Image]:
    """One image a slice, or one for all. uint16 pixels are scaled to fill the scanner's range; floats are not."""
    values, scale = _in_scanner_range(volume.magnitude) if pixels == "uint16" else (volume.magnitude, 1.0)
    meta = _meta(volume, scale, window_width=float(np.percentile(values, WINDOW_PERCENTILE) or values.max() or 1))
    if layout == "volume":
        yield _image(volume, values, meta, index=0, offset_mm=0.0)
        return
    for index, offset_mm in enumerate(volume.grid.axes_mm()[0]):
        yield _image(volume, values[index : index + 1], meta, index, offset_mm)


def write_images(path: Path, images: Iterable[ismrmrd.Image]) -> None:
    """Write an ISMRMRD HDF5 file with one group `dataset/image_<series>` for each series."""
    with ismrmrd.Dataset(path, mode="w") as dataset:
        for image in images:
            dataset.append_image(f"image_{image.image_series_index}", image)


def _in_scanner_range(magnitude: Array) -> tuple[Array, float]:
    """The uint16 pixels, and the factor by which they were multiplied."""
    peak = float(magnitude.max()) or 1.0
    return np.rint(magnitude / peak * SCANNER_MAXIMUM).astype(np.uint16), SCANNER_MAXIMUM / peak


def _image(volume: Volume, values: Array, meta: dict[str, object], index: int, offset_mm: float) -> ismrmrd.Image:
    """`values` [slice, phase, read], whose middle slice lies `offset_mm` along the slice direction."""
    placement = volume.placement
    attributes = ismrmrd.Meta(meta, GADGETRON_ImageNumber=index + 1)
    image = ismrmrd.Image.from_array(
        values,
        transpose=False,
        image_type=ismrmrd.IMTYPE_MAGNITUDE,
        image_series_index=int(volume.series),
        image_index=index + 1,
        slice=index,
        field_of_view=tuple(volume.grid.voxel_mm * values.shape)[::-1],
        position=tuple(np.add(placement.position_mm, np.multiply(offset_mm, placement.slice_dir))),
        read_dir=tuple(placement.read_dir),
        phase_dir=tuple(placement.phase_dir),
        slice_dir=tuple(placement.slice_dir),
        patient_table_position=tuple(placement.table_position_mm),
        measurement_uid=placement.measurement_uid,
        acquisition_time_stamp=placement.acquisition_time_stamp,
        physiology_time_stamp=tuple(placement.physiology_time_stamp),
        # The library fills this in when it sends an image, but not when it stores one.
        attribute_string_len=len(attributes.serialize().encode()),
    )
    image.meta = attributes
    return image


def _meta(volume: Volume, scale: float, window_width: float) -> dict[str, object]:
    """Attributes under the names that FIRE reads, and again under Gadgetron's."""
    description = f"nrmc_{volume.label}"
    shared = {"DataRole": "Image", "WindowCenter": f"{window_width / 2:.6g}", "WindowWidth": f"{window_width:.6g}"}
    return {
        **shared,
        "ImageRowDir": [f"{component:.9f}" for component in volume.placement.read_dir],
        "ImageColumnDir": [f"{component:.9f}" for component in volume.placement.phase_dir],
        "Keep_image_geometry": 1,
        "SequenceDescriptionAdditional": description,
        "ImageProcessingHistory": ["NRMC", volume.label.upper()],
        **{f"GADGETRON_{name}": value for name, value in shared.items()},
        "GADGETRON_SeqDescription": f"_{description}",
        "GADGETRON_ImageComment": description,
        "GADGETRON_ScaleRatio": f"{scale:.9g}",
    }
