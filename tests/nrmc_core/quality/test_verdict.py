from dataclasses import replace

import numpy as np
import pytest
from input_forms import warning_codes
from stages import Replay, inav_trace

from nrmc_core import Grid, Heartbeat, Journal, Readouts, Scan, Settings, reconstruct
from nrmc_core.simulation import PROTOCOLS, Subject, simulate
from nrmc_core.simulation.faults import FAULTS

QUICK = Settings(iterations=2, states=4, refinement_steps=2, scanner_corrections=False)
CAUSES = {
    "trajectory a readout late": "trajectory",
    "trajectory slips half way": "disagree",
    "samples in reverse order": "runs the way",
    "read axis reversed": "mirrored",
    "slice axis at half scale": "scaled by",
    "noise alone": "little but noise",
    "a loose coil": "worst in coil",
    "each readout's phase unsteady": "phase or the coils",
}


@pytest.fixture(scope="module")
def doubts_of(tiny):
    """Of a scan with the tiny one's iNAVs."""
    source = Replay(inav_trace(tiny[0], QUICK))

    def doubts(scan, settings=QUICK):
        result = reconstruct(scan, settings, journal=(journal := Journal()), motion_source=source)
        assert set(result.doubts) <= {warning["message"] for warning in journal.warnings}
        return " ".join(result.doubts)

    return doubts


@pytest.mark.parametrize("motion", ["nonrigid", "translation"])
def test_a_good_scan_raises_no_doubt(tiny, doubts_of, motion):
    assert not doubts_of(tiny[0], replace(QUICK, motion=motion))


@pytest.mark.parametrize("fault", CAUSES)
def test_a_ruined_scan_is_doubted_with_its_cause(tiny, doubts_of, fault):
    assert CAUSES[fault] in doubts_of(FAULTS[fault](tiny[0]))


def test_a_few_ruined_beats_are_named(tiny, doubts_of):
    sound, ruined = tiny[0].beats, FAULTS["each readout's phase unsteady"](tiny[0]).beats
    scan = replace(tiny[0], beats=[*sound[:20], *ruined[20:26], *sound[26:]])
    assert "6 heartbeats, from 20 to 25" in doubts_of(scan)


def test_a_reversed_inav_is_named_even_with_translation_alone(tiny):
    result = reconstruct(FAULTS["iNAV's trajectory negated"](tiny[0]), replace(QUICK, motion="translation"))
    assert "mirrored against that of the iNAVs" in " ".join(result.doubts)


def test_noise_alone_is_doubted_without_a_noise_scan_or_motion(tiny):
    scan, journal = replace(FAULTS["noise alone"](tiny[0]), noise=None), Journal()
    assert reconstruct(scan, Settings(motion="none", iterations=2), journal=journal).doubts
    assert "no_signal" in warning_codes(journal)


def test_a_verdict_that_fails_is_not_taken_for_a_good_one(minute, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("nrmc_core.pipeline.held_out_residuals", fail)
    reconstruct(minute, Settings(motion="none"), journal=(journal := Journal()))
    assert "step_failed" in warning_codes(journal)


def test_a_scan_that_only_the_coarsest_grid_can_judge_is_judged():
    scan, _ = simulate(replace(PROTOCOLS["tiny"], beats=34, states=1), Subject(travel_mm=0))
    assert reconstruct(FAULTS["noise alone"](scan), replace(QUICK, motion="none")).doubts


def test_a_single_spiral_has_no_readout_to_spare_and_is_not_doubted():
    turns = 16 * np.sqrt(np.linspace(0, 1, 6000))
    per_mm = np.column_stack([0 * turns, turns * np.sin(2 * np.pi * turns), turns * np.cos(2 * np.pi * turns)]) / 200
    data = np.exp(-2 * (np.pi * 10) ** 2 * (per_mm**2).sum(axis=1))[None].astype(np.complex64)
    scan = Scan(Grid((1, 32, 32), (5, 200, 200)), [Heartbeat(0, Readouts(data, per_mm.astype(np.float32), [6000]))])
    assert not reconstruct(scan, replace(QUICK, motion="none")).doubts
