from dataclasses import replace

import numpy as np
import pytest
from marked_volume import marked_volume

from gadgets.emit import emit, to_recon_space
from gadgets.messages import ScanStart
from gadgets.reconstruct import SolvedSeries
from nrmc_core.data.scan import Grid
from nrmc_core.runtime.journal import Journal

ENCODED = Grid((20, 25, 32), (80.0, 100.0, 128.0))


def blob(grid):
    """Off-centre, and smooth enough to be resampled exactly."""
    z, y, x = np.meshgrid(*grid.axes_mm(), indexing="ij")
    return np.exp(-((z - 3) ** 2 + (y + 7) ** 2 + (x - 10) ** 2) / (2 * 8**2)).astype(np.complex64)


@pytest.mark.parametrize(
    "recon",
    [
        ENCODED,
        Grid((15, 20, 16), (60.0, 80.0, 64.0)),
        Grid((23, 30, 40), (92.0, 120.0, 160.0)),
        Grid((40, 50, 33), (80.0, 100.0, 66.0)),
    ],
    ids=["same", "cropped", "padded", "finer"],
)
def test_the_object_stays_in_place_on_the_recon_space(recon):
    image, grid = to_recon_space(blob(ENCODED), ENCODED, recon)
    assert grid == recon
    np.testing.assert_allclose(image, blob(recon), atol=1e-3)


def test_the_grid_tells_the_truth_when_the_recon_voxels_do_not_tile_the_encoded_space():
    recon = Grid((21, 27, 30), (70.0, 91.0, 99.0))
    image, grid = to_recon_space(blob(ENCODED), ENCODED, recon)
    assert grid.shape == recon.shape
    np.testing.assert_allclose(grid.voxel_mm, recon.voxel_mm, rtol=0.03)
    np.testing.assert_allclose(image, blob(grid), atol=1e-3)


def test_a_single_slice_takes_the_recon_thickness():
    encoded, recon = Grid((1, 8, 8), (10.0, 80.0, 80.0)), Grid((1, 8, 8), (4.0, 80.0, 80.0))
    image, grid = to_recon_space(blob(encoded), encoded, recon)
    assert grid == recon
    np.testing.assert_array_equal(image, blob(encoded))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_non_finite_image_is_an_error(value):
    volume = marked_volume()
    start = ScanStart(volume.grid, (), recon_grid=volume.grid, placement=volume.placement)
    result = replace(volume.result, image=np.full(volume.grid.shape, value, np.complex64))
    with pytest.raises(FloatingPointError, match="not finite"):
        list(emit([SolvedSeries(start, volume.series, result, volume.status, [result.image])], Journal()))
