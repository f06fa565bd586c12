"""A volume as a derived DICOM MR series, one file a slice."""

import re
from collections.abc import Iterable
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage

from gadgets.export.dicom_header import dataset_from, new_uid
from gadgets.export.mrd_images import image_comment, in_scanner_range, series_description, window_width
from gadgets.mrd.geometry import affine_lps_mm
from gadgets.mrd.header import Header
from gadgets.series import Volume
from nrmc_core.runtime.journal import Journal

RESEARCH_NOTE = "For research only; not for diagnosis"


def write_dicom(folder: Path, volume: Volume, header: Header, journal: Journal) -> None:
    """Create `folder` and write `slice_0001.dcm` and so on in it, with the pixels of the uint16 MRD images.

    The slices are numbered along `slice_dir`, so a viewer that sorts by position may show them in reverse. Raises
    FileExistsError if the folder exists, so that two series are never mixed. The files name the patient, so only their
    owner may read them.
    """
    pixels, scale = in_scanner_range(volume.magnitude, header)
    _, phase_dir, read_dir = volume.placement.axes
    affine = affine_lps_mm(volume.grid, volume.placement)

    dataset = dataset_from(header, journal)
    _describe_series(dataset, volume, header, scale)
    dataset.ImageOrientationPatient = _decimals([*read_dir, *phase_dir])
    dataset.PixelSpacing = _decimals(volume.grid.voxel_mm[1:])
    dataset.SliceThickness = dataset.SpacingBetweenSlices = _decimals(volume.grid.voxel_mm[:1])
    width = max(window_width(pixels), 1.0)  # DICOM allows no narrower window.
    dataset.WindowCenter, dataset.WindowWidth = _decimals([width / 2, width])
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian

    folder.mkdir(0o700, parents=True)
    normal = np.cross(read_dir, phase_dir)
    for index, plane in enumerate(pixels):
        first_voxel_mm = affine[:3] @ (0, 0, index, 1)
        dataset.SOPInstanceUID = new_uid()
        dataset.InstanceNumber = index + 1
        dataset.ImagePositionPatient = _decimals(first_voxel_mm)
        dataset.SliceLocation = _decimals([float(first_voxel_mm @ normal)])
        dataset.set_pixel_data(plane, "MONOCHROME2", bits_stored=16, generate_instance_uid=False)
        dataset.save_as(path := folder / f"slice_{index + 1:04d}.dcm", enforce_file_format=True)
        path.chmod(0o600)


def _describe_series(dataset: Dataset, volume: Volume, header: Header, scale: float) -> None:
    """Set the attributes that all slices share, apart from the geometry and the window."""
    now = datetime.now()
    dataset.SOPClassUID = MRImageStorage
    dataset.Modality = "MR"
    dataset.ImageType = ["DERIVED", "PRIMARY", "OTHER"]
    dataset.SeriesInstanceUID = new_uid()
    dataset.SeriesNumber = _series_number(volume, header)
    dataset.SeriesDate = dataset.ContentDate = f"{now:%Y%m%d}"
    dataset.SeriesTime = dataset.ContentTime = f"{now:%H%M%S}"
    dataset.SeriesDescription = series_description(volume)[:64]  # The comments hold any marks that this cuts off.
    dataset.ImageComments = f"{image_comment(volume)}; {RESEARCH_NOTE}"
    # The MR image has no rescale attributes, and some viewers would apply them to the window.
    dataset.DerivationDescription = (
        f"Reconstructed by nrmc; motion correction: {volume.result.motion}; scale: {scale:.9g}"
    )
    dataset.SoftwareVersions = f"nrmc {version('nrmc')}"
    dataset.MRAcquisitionType = "3D" if volume.result.grid.shape[0] > 1 else "2D"
    # These two must have a value, and MRD has none to give. RM is "research mode".
    dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"
    # These must be present, and may be empty. Without ImageLaterality, some body parts would need Laterality.
    dataset.ScanOptions = dataset.EchoTrainLength = dataset.PositionReferenceIndicator = dataset.ImageLaterality = None


def _series_number(volume: Volume, header: Header) -> int:
    """Return 100 times the scan's series number plus the volume's index, clear of the scanner's own low numbers."""
    initial = header.text("measurementInformation/initialSeriesNumber")
    return 100 * (int(initial) if re.fullmatch("[0-9]{1,7}", initial) else 0) + volume.series_index


def _decimals(numbers: Iterable[float]) -> list[str]:
    """Format DICOM decimal strings. Nine digits, a sign, a point and an exponent fit their 16 characters."""
    return [f"{number:.9g}" for number in numbers]
