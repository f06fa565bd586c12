import pytest

from nrmc_core import reconstruct
from nrmc_core.simulation import PROTOCOLS, simulate


@pytest.fixture(scope="session")
def tiny():
    """(scan, truth) of a breathing subject."""
    return simulate(PROTOCOLS["tiny"])


@pytest.fixture(scope="session")
def tiny_result(tiny):
    return reconstruct(tiny[0])
