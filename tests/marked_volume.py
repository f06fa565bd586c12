"""An oblique, off-centre, anisotropic volume with one bright voxel, for the tests of every output."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from gadgets.mrd.acquisition import HEAD_DTYPE
from gadgets.mrd.geometry import Placement
from gadgets.mrd.header import parse_header
from gadgets.series import Series, Volume
from nrmc_core.data.result import Result
from nrmc_core.data.scan import Grid
from nrmc_core.runtime.journal import Journal

SHAPES = [(4, 6, 8), (5, 7, 9), (1, 6, 7)]
VOXEL_MM = np.array([3.0, 2.0, 1.25])
MARKER = (0, 1, 6)
"""(slice, phase, read)"""


def marked_volume(shape=SHAPES[0], handedness=1, series=Series.FINAL, breathing=None):
    read_dir, phase_dir, slice_dir = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
    placement = Placement(
        position_mm=(12.0, -30.0, 45.0),
        read_dir=tuple(read_dir),
        phase_dir=tuple(phase_dir),
        slice_dir=tuple(handedness * slice_dir),
        table_position_mm=(0.0, 0.0, -900.0),
        measurement_uid=77,
        acquisition_time_stamp=1234,
        physiology_time_stamp=(5, 0, 0),
    )
    grid = Grid(shape, tuple(VOXEL_MM * shape))
    magnitude = np.full(shape, 1e-6, np.float32)
    magnitude[MARKER] = 5e-6
    result = Result(magnitude.astype(np.complex64), grid, "translation", breathing, residuals=[0.5, 0.25])
    return Volume(magnitude, grid, placement, series, result)


def with_rounded_directions(volume):
    """As from a scan that gives them to two decimals."""
    head = np.zeros((), HEAD_DTYPE)
    head["slice_dir"], head["phase_dir"], head["read_dir"] = volume.placement.axes.round(2)
    return replace(volume, placement=Placement.from_head(head, Journal()))


def header_with(extra=""):
    space = "<matrixSize><x>8</x><y>6</y></matrixSize><fieldOfView_mm><x>10</x><y>12</y></fieldOfView_mm>"
    encoding = f"<encoding><encodedSpace>{space}</encodedSpace></encoding>"
    return parse_header(f"<ismrmrdHeader>{encoding}{extra}</ismrmrdHeader>".encode())


def marker_lps_mm(volume):
    along_slice, along_phase, along_read = (np.array(MARKER) - np.array(volume.grid.shape) // 2) * VOXEL_MM
    placement = volume.placement
    return (
        np.array(placement.position_mm)
        + along_read * np.array(placement.read_dir)
        + along_phase * np.array(placement.phase_dir)
        + along_slice * np.array(placement.slice_dir)
    )
