import pytest

from nrmc_core.simulation import PROTOCOLS, simulate


@pytest.fixture(scope="session")
def tiny():
    """(scan, truth) of a breathing subject."""
    return simulate(PROTOCOLS["tiny"])
