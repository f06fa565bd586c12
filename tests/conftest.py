import pytest

from nrmc_core import Grid
from nrmc_core.simulation import PROTOCOLS, Protocol, simulate


@pytest.fixture(scope="session")
def tiny():
    """(scan, truth) of a breathing subject."""
    return simulate(PROTOCOLS["tiny"])


@pytest.fixture(scope="session")
def minute():
    """A breathing scan that takes every step of the method, and is too coarse to score."""
    grid, inav_grid = (Grid(shape, PROTOCOLS["tiny"].grid.fov_mm) for shape in ((12, 22, 22), (10, 18, 18)))
    return simulate(Protocol(grid, inav_grid, 16, coils=2, inav_undersampling=2, states=4))[0]
