"""The chain from readouts to volumes, on the tiny simulation."""

from dataclasses import replace

import numpy as np
import pytest

from gadgets.chain import run_chain
from gadgets.mrd.header import parse_header
from gadgets.mrd.scan_writer import scan_to_mrd
from gadgets.series import Series
from nrmc_core.motion.inav.images import InavImager
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings
from nrmc_core.simulation import PROTOCOLS, Subject, simulate


@pytest.fixture(scope="module")
def scan():
    return simulate(replace(PROTOCOLS["tiny"], beats=24, coils=2, states=4), Subject())[0]


def test_inavs_are_made_before_the_scan_ends(scan, monkeypatch):
    xml, acquisitions = scan_to_mrd(scan)
    made, while_scanning, image = [], [], InavImager.image
    monkeypatch.setattr(InavImager, "image", lambda *arguments: (made.append(1), image(*arguments))[-1])

    def scanner():
        yield from acquisitions
        while_scanning.extend(made)

    settings = Settings(motion="translation", iterations=1, inav_iterations=2)
    (final,) = run_chain(parse_header(xml), scanner(), settings, Journal())
    assert len(while_scanning) == len(made) == len(final.result.breathing.bins) == len(scan.beats)


def test_the_preview_is_out_before_the_final_solve_starts(scan):
    xml, acquisitions = scan_to_mrd(replace(scan, beats=scan.beats[::3]))
    settings, journal = Settings(motion="translation", iterations=2, inav_iterations=2), Journal()
    volumes = run_chain(parse_header(xml), acquisitions, settings, journal, [Series.PREVIEW, Series.FINAL])
    preview = next(volumes)
    stages_so_far = set(journal.stage_seconds)
    (final,) = volumes
    assert set(journal.stage_seconds) > stages_so_far
    assert (preview.label, final.label) == ("translation_preview", "translation_unchecked")
    assert preview.magnitude.shape == final.magnitude.shape == scan.grid.shape
    assert np.corrcoef(preview.magnitude.ravel(), final.magnitude.ravel())[0, 1] > 0.8
