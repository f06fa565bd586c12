"""The work during the scan: it is real, it follows the data alone, and it misses nothing."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from references import relative_error
from stages import buffered, estimated, fed, final, solved, started

from gadgets.mrd.scan_writer import write_scan
from gadgets.transports.client import exchange, scan_messages
from gadgets.transports.file import open_scan
from gadgets.transports.replay import reconstruct_stored
from gadgets.transports.server import Server
from gadgets.transports.service import Service
from gadgets.transports.spool import Spool
from nrmc_core import Correction, Grid, Heartbeat, Journal, Readouts, Settings, pipeline
from nrmc_core.corrections import gradient_delays, outside_anatomy
from nrmc_core.encoding.solve import solve_image
from nrmc_core.motion import selection
from nrmc_core.online import Online, Schedule
from nrmc_core.quality.cross_validation import Trial
from nrmc_core.runtime.steps import all_at_once
from nrmc_core.simulation import PROTOCOLS, Protocol, Scanner, Subject, image_errors, simulate

FOV_MM = PROTOCOLS["tiny"].grid.fov_mm
GRIDS = Grid((18, 34, 34), FOV_MM), Grid((12, 22, 22), FOV_MM)
FIRST_BEATS = 48
EARLY, NEVER = Schedule(FIRST_BEATS), Schedule(np.inf)
"""The first gives a short scan several rounds."""
LONG = Protocol(*GRIDS, beats=100, coils=3, cones_per_beat=8, inav_undersampling=2, states=12)
QUICK = Settings(bins=3, states=5, refinement_steps=4, inav_iterations=3, wavelet_shifts=2)


@pytest.fixture(scope="module")
def long():
    return simulate(LONG)


@pytest.fixture(scope="module")
def ahead(long):
    """The result and the journal, and the runs of demons and the steps of refinement that were left for the end."""
    journal = Journal()
    online = fed(long[0], QUICK, journal, EARLY)
    online.close()
    with (
        mock.patch.object(selection, "register_guided", wraps=selection.register_guided) as register,
        mock.patch.object(selection, "refine", wraps=selection.refine) as refine,
    ):
        result = final(online, QUICK, journal)
    return result, journal, register.call_count, sum(call.args[-1] for call in refine.call_args_list)


@pytest.fixture(scope="module")
def usual(long):
    return all_at_the_end(long[0])


def with_rounds(scan, settings=QUICK, journal=None, **given):
    return solved(scan, settings, journal, EARLY, **given)


def all_at_the_end(scan, settings=QUICK):
    return solved(scan, settings, schedule=NEVER)


def assert_as_good(result, expected, truth):
    found, usual = image_errors(result.image, truth), image_errors(expected.image, truth)
    assert result.motion == "nonrigid"
    for region in ("heart", "vessels"):
        assert found[region] < 1.1 * usual[region]


def test_the_motion_is_fitted_before_the_scan_ends_and_as_well_as_after_it(long, ahead, usual):
    result, journal, late_demons, late_steps = ahead
    assert journal.inferred["head_start"]["held"]
    assert journal.inferred["head_start"]["beats"] > 0.7 * LONG.beats
    assert (late_demons, journal.warnings) == (0, [])
    assert late_steps <= QUICK.refinement_steps  # of twice that
    assert len(result.registration.self_inavs) == len(result.registration.fields_mm) == QUICK.bins
    assert_as_good(result, usual, long[1])


def test_flaws_that_a_round_found_are_not_sought_again_and_are_corrected_as_well():
    flaws = Scanner(delays_us=(14.0, -9.0, 6.0), recovery_s=1.0, breathes_on=True, repetition_ms=9, arms=True)
    scan, truth = simulate(replace(LONG, beats=58, coils=4), Subject(rhythm_spread=0.1), scanner=flaws)
    # The maps reach the edge of this small k-space, which only the whole scan fills.
    online = fed(scan, QUICK, journal := Journal(), replace(EARLY, recent_coverage=0.8))
    with (
        mock.patch.object(outside_anatomy, "find_extents") as outside,
        mock.patch.object(gradient_delays, "_variable_projection") as delay,
    ):
        result = final(online, QUICK, journal)
    assert outside.call_count == delay.call_count == 0
    assert journal.inferred["outside_signal"] > 0.1
    assert journal.inferred["beat_gains"]["spread"] > 0.03
    np.testing.assert_allclose(journal.inferred["gradient_delays_us"], flaws.delays_us, atol=0.5)
    usual = all_at_the_end(scan)
    assert_as_good(result, usual, truth)
    assert np.linalg.norm((result.breathing.shifts_mm - usual.breathing.shifts_mm).std(axis=0)) < 0.3


def test_a_resting_position_that_drifts_by_4_mm_in_the_last_quarter_is_followed():
    scan, truth = simulate(LONG, Subject(seed=1, late_drift_mm=4))
    result, late = with_rounds(scan, QUICK), slice(-LONG.beats // 10, None)
    assert_as_good(result, all_at_the_end(scan), truth)
    assert truth.shifts_mm[late, 0].max() < -2  # Even at rest, the heart now lies that much lower.
    assert result.breathing.shifts_mm[late, 0].max() == pytest.approx(truth.shifts_mm[late, 0].max(), abs=1)


@pytest.fixture(scope="module")
def estimate(long):
    return estimated(long[0], QUICK, schedule=NEVER)


def test_a_fit_that_the_later_beats_do_not_bear_out_is_made_again(long, estimate, usual):
    # As if the body had moved quite otherwise in the beats that the fit has not seen.
    model, seen = estimate.fit.refined, np.flatnonzero(estimate.breathing.bins == 0)
    wrong = replace(estimate, fit=replace(estimate.fit, refined=replace(model, modes=-model.modes), beats=seen))
    scan, run = buffered(long[0], QUICK, journal := Journal()).close(()), started(QUICK)
    *_, again = pipeline.estimate(scan, wrong, run)
    assert journal.inferred["head_start"]["held"] is False
    assert_as_good(pipeline.solve(again, run), usual, long[1])


def test_a_fit_is_refined_again_in_proportion_to_how_badly_it_fails(estimate):
    problem, breathing = estimate.problem.coarsened(selection.finest_voxel_mm(QUICK)), estimate.breathing

    def steps(excess):
        with mock.patch.object(Trial, "excess_beyond", return_value=excess):
            earlier = replace(estimate.fit, beat_steps=10**6)
            start = all_at_once(selection.register(problem, breathing, earlier, QUICK, Journal()))
        with mock.patch.object(selection, "refine", wraps=selection.refine) as refine:
            all_at_once(selection.refinement(problem, breathing, start, QUICK, is_final=True))
        return sum(call.args[-1] for call in refine.call_args_list)

    assert 0 == steps(0.05) < steps(0.06) < steps(0.1) == 2 * QUICK.refinement_steps


@pytest.mark.parametrize("beats", [FIRST_BEATS + 2, FIRST_BEATS + 18])
def test_a_scan_may_stop_at_any_point_of_a_round(long, beats):
    scan = replace(long[0], beats=long[0].beats[:beats])
    assert_as_good(with_rounds(scan, QUICK), all_at_the_end(scan), long[1])


def test_a_round_that_fails_costs_only_its_head_start(long):
    class NeedsTheWholeScan(Correction):
        def correct_readouts(self, imaging, grid, journal):
            journal.warn("seen", f"{len(imaging)} beats")
            assert max(imaging) == len(scan.beats) - 1
            return imaging

    scan, journal = replace(long[0], beats=long[0].beats[:70]), Journal()
    settings = replace(QUICK, motion="none", iterations=2)
    result = with_rounds(scan, settings, corrections=[NeedsTheWholeScan()], journal=journal)
    assert [each["message"] for each in journal.warnings if each["code"] == "seen"] == ["70 beats"]
    assert journal.inferred["rounds_dropped"][0].startswith(f"From beat {FIRST_BEATS}: AssertionError")
    np.testing.assert_array_equal(result.image, all_at_the_end(scan, settings).image)


def test_a_round_whose_built_in_correction_fails_leaves_no_calibration(long):
    scan, settings = replace(long[0], beats=long[0].beats[:54]), replace(QUICK, motion="none", iterations=2)
    with mock.patch.object(outside_anatomy, "find_extents", side_effect=[MemoryError, np.ones(3)]):
        with_rounds(scan, settings, journal := Journal())
    assert journal.inferred["rounds_dropped"] == [f"From beat {FIRST_BEATS}: MemoryError: "]
    assert journal.inferred["outside_signal"] == 0


def test_the_paper_preset_takes_no_head_start(long):
    journal = Journal()
    fed(long[0], Settings.preset("paper").updated({"motion": "none"}), journal, EARLY)
    assert "head start" not in journal.stage_seconds


def test_a_stream_is_spooled_while_the_work_lags_and_gives_the_files_image_beside_another(tmp_path, monkeypatch):
    """This scan is long enough for the default schedule, as a real one is."""
    write_scan(path := tmp_path / "scan.h5", simulate(replace(LONG, beats=135, cones_per_beat=5, states=6))[0])
    settings, journal = replace(QUICK, preview=False, image_format="float", image_layout="volume"), Journal()
    with open_scan(path) as (header, acquisitions):
        expected = reconstruct_stored(header, acquisitions, settings, journal)[0].magnitude
    assert "head_start" in journal.inferred

    def lagging(*arguments):
        """No step is taken until both scans are on disk in full."""
        for _ in range(600):
            if sum(file.stat().st_size >= size for file in (tmp_path / "spool").glob("*.mrd")) == 2:
                spooled.set()
            if spooled.wait(0.1):
                return advance(*arguments)
        raise TimeoutError

    with open_scan(path) as (header, acquisitions):
        messages = list(scan_messages(header, acquisitions, {}, Journal()))
    size, spooled, advance, stop = (
        sum(len(bytes(each)) for each in messages),
        threading.Event(),
        Online.advance,
        threading.Event(),
    )
    monkeypatch.setattr(Online, "advance", lagging)
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(3) as pool:
        address = listener.getsockname()
        pool.submit(Server(listener, Service(settings, Spool(tmp_path / "spool", 1e9))).run, stop)
        try:
            replies = list(pool.map(exchange, [address] * 2, [messages] * 2))
        finally:
            stop.set()
    for reply in replies:
        assert not reply.errors
        np.testing.assert_array_equal(reply.images[0].data[0], expected)


def test_an_image_is_converted_to_another_calibration(long):
    settings, scan = replace(QUICK, motion="none", iterations=8, wavelet_weight=0, scanner_corrections=False), long[0]
    fewer = [replace(beat, imaging=replace(beat.imaging, data=3j * beat.imaging.data)) for beat in scan.beats[:70]]
    old = estimated(replace(scan, beats=fewer), settings).calibration
    estimate = estimated(scan, settings, schedule=NEVER)
    (problem, motion), new = estimate.solvable, estimate.calibration
    readouts = old.in_virtual_coils(dict(enumerate(beat.imaging for beat in scan.beats)), scan.grid)
    with_old = replace(
        problem, data=replace(problem.data, readouts=readouts), model=replace(problem.model, coil_maps=old.coil_maps)
    )
    before, after = (solve_image(each, motion.states, settings) for each in (with_old, problem))
    heart = long[1].heart
    assert relative_error(new.converted(before, old)[heart], after[heart]) < 0.1 * relative_error(before, after)


def test_cones_that_come_in_order_of_their_angle_get_maps_as_good_as_those_of_the_whole_scan():
    scan, truth = simulate(replace(LONG, beats=54, coils=6), Subject(travel_mm=0))
    whole = Readouts.join([beat.imaging for beat in scan.beats])
    ends = whole.trajectory_per_mm[np.cumsum(whole.lengths) - 1]
    turns = np.argsort(np.argsort(ends[:, 0])) // LONG.cones_per_beat
    beats = [Heartbeat(float(beat), whole.select_readouts(turns == beat)) for beat in range(54)]
    scan, settings = replace(scan, beats=beats), replace(QUICK, motion="none")
    found, usual = (image_errors(each(scan, settings).image, truth) for each in (with_rounds, all_at_the_end))
    assert all(found[region] < 1.05 * usual[region] for region in found), (found, usual)


def test_a_round_whose_self_tracking_fails_is_dropped_and_listed(long):
    scan, journal = replace(long[0], beats=long[0].beats[:58]), Journal()
    with mock.patch.object(pipeline, "self_track", side_effect=MemoryError):
        next(fed(scan, QUICK, journal, EARLY).finish(()))
    assert journal.inferred["rounds_dropped"] == [f"From beat {FIRST_BEATS}: MemoryError: "]
