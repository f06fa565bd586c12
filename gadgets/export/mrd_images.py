"""A volume as the MRD images that a scanner takes.

MRD calls an image's `position` its centre without saying where that is on an even matrix. Here, as in the NIfTI
file, it is the centre of voxel `n // 2`: the origin of the Fourier transform, half a voxel past the geometric middle.
A whole volume therefore carries the acquisition's position unchanged.

Other converters put the first voxel's centre elsewhere. Gadgetron's DICOM writer takes `position - FOV / 2` in the
plane, which agrees on an even matrix and is half a voxel back on an odd one. One that takes the geometric middle agrees
on an odd matrix, and is half a voxel forward on an even one. python-ismrmrd-server's mrd2dicom.py takes `position`.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import ismrmrd
import numpy as np

from gadgets.mrd.hdf5 import written_whole
from gadgets.mrd.header import Header
from gadgets.series import Series, Volume
from nrmc_core.arrays import Array, RealArray
from nrmc_core.settings import OutputOptions

_USUAL_BITS = 12
"""The bits of a pixel, unless the header gives BitsStored. Gadgetron clips to 12 bits, and FIRE expects as many."""

_WINDOW_PERCENTILE = 99.5
"""The percentile that is shown as white. It is a judgement, so that a few bright voxels do not darken the rest."""
SLICE_COUNT = "NRMC_SliceCount"
"""The meta attribute by which a receiver can tell that it has the whole series."""


def mrd_images(volume: Volume, header: Header, options: OutputOptions) -> Iterator[ismrmrd.Image]:
    """Yield a volume as one MRD image for each slice, or as a single one, as `image_layout` says.

    uint16 pixels are scaled to fill the scanner's range. Floats are left as they are.
    """
    values, scale = volume.magnitude, 1.0
    peaks = values if volume.series_peaks is None else volume.series_peaks
    if options.image_format == "uint16":
        values, scale = in_scanner_range(values, header, peaks)
        peaks = values if volume.series_peaks is None else peaks * scale
    meta = _meta(volume, scale, window_width(peaks))
    if options.image_layout == "volume":
        yield _image(volume, values, meta, index=0, offset_mm=0.0)
        return
    for index, offset_mm in enumerate(volume.grid.axes_mm()[0]):
        yield _image(volume, values[index : index + 1], meta, index, offset_mm)


def write_images(path: Path, images: Iterable[ismrmrd.Image]) -> None:
    """Write an ISMRMRD HDF5 file with one group `dataset/image_<series>` for each series."""
    with written_whole(path) as memory, ismrmrd.Dataset(memory, mode="w") as dataset:
        for image in images:
            dataset.append_image(f"image_{image.image_series_index}", image)


def in_scanner_range(magnitude: RealArray, header: Header, peaks: RealArray | None = None) -> tuple[Array, float]:
    """Return the magnitude as uint16 pixels that fill the scanner's range, and the factor by which it was multiplied.

    If `peaks` is given, its maximum fills the range instead, so that the volumes of one series share a scale.
    """
    bits = header.user_parameters.get("BitsStored")
    maximum = 2 ** (bits if isinstance(bits, int) and 8 <= bits <= 16 else _USUAL_BITS) - 1
    peak = float((magnitude if peaks is None else peaks).max()) or 1.0
    return np.rint(magnitude / peak * maximum).astype(np.uint16), maximum / peak


def window_width(values: Array) -> float:
    """Return the width of a display window that starts at 0. It is positive even for a black volume."""
    return float(np.percentile(values, _WINDOW_PERCENTILE) or values.max() or 1)


def series_description(volume: Volume) -> str:
    return f"nrmc_{volume.label}"


def image_comment(volume: Volume) -> str:
    """Return the series' description, followed by the comment of each mark that its status has."""
    return "; ".join([series_description(volume), *(mark.comment for mark in volume.status.marks)])


def _image(volume: Volume, values: Array, meta: dict[str, object], index: int, offset_mm: float) -> ismrmrd.Image:
    """Make one MRD image of `values` [slice, phase, read], whose middle slice lies `offset_mm` along `slice_dir`."""
    placement = volume.placement
    state = volume.bin if volume.series is Series.STATES else 0
    number = state * (len(volume.magnitude) // len(values)) + index + 1
    attributes = ismrmrd.Meta(meta, GADGETRON_ImageNumber=number)
    image = ismrmrd.Image.from_array(
        values,
        transpose=False,
        image_type=ismrmrd.IMTYPE_MAGNITUDE,
        image_series_index=volume.series_index,
        image_index=number,
        slice=index,
        phase=state,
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


def _meta(volume: Volume, scale: float, width: float) -> dict[str, object]:
    """Return an image's meta attributes, under the names that FIRE reads and again under MRD's and Gadgetron's."""
    description, comment = series_description(volume), image_comment(volume)
    shared = {"DataRole": "Image", "WindowCenter": f"{width / 2:.6g}", "WindowWidth": f"{width:.6g}"}
    return {
        **shared,
        "ImageRowDir": [f"{component:.9f}" for component in volume.placement.read_dir],
        "ImageColumnDir": [f"{component:.9f}" for component in volume.placement.phase_dir],
        "Keep_image_geometry": 1,
        "SequenceDescriptionAdditional": description,
        "SeriesDescriptionAdditional": f"_{description}",
        "ImageComments": comment,
        "ImageProcessingHistory": ["NRMC", volume.label.upper()],
        **{f"GADGETRON_{name}": value for name, value in shared.items()},
        "GADGETRON_SeqDescription": f"_{description}",
        "GADGETRON_ImageComment": comment,
        "GADGETRON_ScaleRatio": f"{scale:.9g}",
        SLICE_COUNT: len(volume.magnitude),
    }
