"""Small simulated scans without iNAVs, each made once."""

from dataclasses import replace
from functools import cache
from unittest import mock

import pytest

from nrmc_core import Grid, Settings
from nrmc_core.simulation import Protocol, Scanner, Subject, simulate

GRID = Grid((16, 28, 28), (128.0, 224.0, 224.0))
BREATHING = Subject(seed=3, belt=True)
STILL = replace(BREATHING, travel_mm=0, belt=False)
QUICK = Settings(bins=3, states=5, refinement_steps=4, wavelet_shifts=2, scanner_corrections=False)
FLAWLESS = Scanner(oversampling=1)


@pytest.fixture(scope="module", autouse=True)
def few_patterns():
    """For the modules that import it. The search for further ones would be half of their time."""
    with mock.patch("nrmc_core.corrections.centre.beats.MOST_PATTERNS", 1):
        yield


@cache
def scan_of(trajectory="radial", subject=BREATHING, scanner=FLAWLESS, continuous=True, **changes):
    """(scan, truth). A continuous one lasts 14 s."""
    states = 8 if subject.travel_mm or subject.pulse_mm else 1
    protocol = Protocol(GRID, None, 28, coils=3, states=states).without_inav(trajectory, continuous)
    return simulate(replace(protocol, **changes), subject, scanner=scanner)
