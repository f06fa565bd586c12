from dataclasses import replace
from functools import cache

import pytest

from nrmc_core import Grid
from nrmc_core.simulation import PROTOCOLS, Protocol, Scanner, Subject, simulate

HELD = Subject(seed=5, travel_mm=0, noise=0.01, rhythm_spread=0.1)


@pytest.fixture(scope="session")
def tiny():
    """(scan, truth) of a breathing subject."""
    return simulate(PROTOCOLS["tiny"])


@pytest.fixture(scope="session")
def minute():
    """A breathing scan that takes every step of the method, and is too coarse to score."""
    grid, inav_grid = (Grid(shape, PROTOCOLS["tiny"].grid.fov_mm) for shape in ((12, 22, 22), (10, 18, 18)))
    return simulate(Protocol(grid, inav_grid, 16, coils=2, inav_undersampling=2, states=4))[0]


@pytest.fixture(scope="session")
def flawed():
    """Gives (scan, truth) of a tiny scan by `Scanner(**flaws)`; the subject's breath is held unless one is given."""

    @cache
    def scan_with(subject=HELD, **flaws):
        protocol = replace(PROTOCOLS["tiny"], states=8 if subject.travel_mm else 1)
        return simulate(protocol, subject, scanner=Scanner(**flaws))

    return scan_with
