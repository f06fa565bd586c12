"""Each warning fires on its fault. That an ordinary scan raises none is also checked with the pipeline and the demo."""

from dataclasses import replace

import numpy as np
import pytest
from input_forms import warning_codes
from stages import estimates, inav_trace, started
from wire_peers import SCAN as NOISE

from nrmc_core import Grid, Journal, Settings
from nrmc_core.data.result import Breathing, HeartRegion
from nrmc_core.encoding.state import Deformation, State
from nrmc_core.motion.binning import bin_beats, respiratory_bins
from nrmc_core.motion.inav.images import InavImager
from nrmc_core.pipeline import preview, solve
from nrmc_core.quality.diagnosis import report_convergence, report_folding, report_thin_bins, report_tracking
from nrmc_core.simulation import Subject
from nrmc_core.simulation.breathing import breathe


def codes(check, *arguments):
    journal = Journal()
    check(*arguments, journal)
    return warning_codes(journal)


def breathing_of(beats, **subject):
    """The simulator's breathing, tracked without error."""
    trace = breathe(beats, Subject(**subject), np.random.default_rng(beats))
    shifts_mm = np.outer(trace.poses_mm[:, 0], [-1, 0.2, 0]) + np.outer(trace.poses_mm[:, 2], [0, 0.1, 0.05])
    return Breathing(trace.times_s, shifts_mm, respiratory_bins(shifts_mm, 4), None, None, None, np.ones(beats))


def test_tracking_is_poor_once_the_inavs_drown_in_noise(tiny, monkeypatch):
    settings, random, clear = Settings(inav_iterations=4), np.random.default_rng(0), InavImager.image
    scan = replace(tiny[0], beats=tiny[0].beats[:16])

    def breathing():
        return bin_beats(inav_trace(scan, settings), np.arange(16.0), np.ones(16, bool), settings)

    def noisy(*arguments):
        image = clear(*arguments)
        return abs(image + image.max() * random.standard_normal(image.shape, np.float32))

    good = breathing()
    monkeypatch.setattr(InavImager, "image", noisy)
    poor = breathing()
    assert codes(report_tracking, good) == []
    assert "poor_tracking" in codes(report_tracking, poor)


@pytest.mark.parametrize("beats", [40, 81, 144, 610])
def test_drift_is_told_from_breathing_and_sighs(beats):
    assert codes(report_tracking, breathing_of(beats, sighs=2)) == []
    assert codes(report_tracking, breathing_of(beats, drift_mm=7)) == ["drift"]
    assert codes(report_tracking, breathing_of(beats, drift_mm=-7)) == ["drift"]


@pytest.mark.parametrize(("sizes", "thin"), [([20, 9, 7, 4], False), ([10, 6, 2], True), ([400, 190, 20], True)])
def test_thin_bins(sizes, thin):
    breathing = replace(breathing_of(12), bins=np.repeat(np.arange(-1, len(sizes)), [1, *sizes]))
    assert codes(report_thin_bins, breathing) == ["thin_bins"] * thin


@pytest.mark.parametrize(
    ("residuals", "converged"),
    [
        ([0.1277, 0.1240, 0.1226, 0.1219, 0.1215, 0.1213, 0.1211, 0.1210], True),
        ([0.2415, 0.2384, 0.2366, 0.2355], True),
        ([0.13, 0.12, 0.121], True),
        ([0.5, 0.3, 0.2], False),
        ([0.2, 0.15, 0.25], False),
        ([0.2], False),
    ],
)
def test_convergence(residuals, converged):
    assert codes(report_convergence, "nonrigid", residuals) == ["not_converged"] * (not converged)


def test_the_pipeline_raises_them_but_expects_no_convergence_of_the_preview():
    settings, journal = Settings(iterations=1, bins=6, irregular_beats="keep", refinement_steps=0), Journal()
    steps, run = estimates(replace(NOISE, noise=None), settings, journal), started(settings, journal)
    preview(next(steps), run)
    assert warning_codes(journal) == ["poor_tracking"]
    solve(list(steps)[-1], run)
    assert {"thin_bins", "not_converged"} < set(warning_codes(journal))


def test_the_extremes_of_the_jacobian_are_located_and_told_from_those_in_the_heart():
    grid, journal = Grid((20, 20, 20), (200.0, 200.0, 200.0)), Journal()
    slice_mm, phase_mm, read_mm = np.meshgrid(*grid.axes_mm(), indexing="ij")
    field_mm = np.zeros((3, *grid.shape), np.float32)
    field_mm[0] = (slice_mm + 60) * np.exp(-((slice_mm + 60) ** 2 + phase_mm**2 + (read_mm - 40) ** 2) / 400)
    state = State(np.arange(2), np.zeros((2, 3)), Deformation(field_mm))
    assert not report_folding([state], grid.fov_mm, journal, HeartRegion((30.0, 0.0, 0.0), 40.0))
    assert journal.inferred["jacobian_range"][1] > 1.5
    assert journal.inferred["jacobian_range_at_mm"][1] == [40, 0, -60]
    assert journal.inferred["jacobian_in_heart"] == pytest.approx([1, 1], abs=0.02)
