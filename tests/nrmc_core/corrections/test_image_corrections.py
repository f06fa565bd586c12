"""The corrections that act on the image, on simulated flaws. They go by edges, and so need finer voxels."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from input_forms import warning_codes
from references import random_complex, relative_error

from nrmc_core import Grid, InputError, Journal, Settings, reconstruct
from nrmc_core.corrections.off_resonance import conjugate_phase
from nrmc_core.encoding.timing import Timing
from nrmc_core.simulation import PROTOCOLS, Scanner, Subject, image_errors, simulate

PROTOCOL = replace(PROTOCOLS["demo"], coils=2, states=1)
ONLY_IMAGE = Settings(motion="none", beat_gains=False, gradient_delays_us=(0, 0, 0), anatomy_extent=1)
NOTHING = replace(ONLY_IMAGE, scanner_corrections=False)


@cache
def simulated(**flaws):
    return simulate(PROTOCOL, Subject(seed=21, travel_mm=0, noise=0.005), scanner=Scanner(**flaws))


def outcome(case, settings, region="vessels"):
    """The error, and what was inferred."""
    journal = Journal()
    image = reconstruct(case[0], settings, journal=journal).image
    assert not journal.warnings
    return image_errors(image, case[1])[region], journal.inferred


def test_conjugate_phase_equals_the_direct_sum():
    grid, random = Grid((4, 6, 5), (40.0, 60.0, 50.0)), np.random.default_rng(0)
    image, field_hz = random_complex(grid.shape), random.uniform(-300, 300, grid.shape).astype(np.float32)
    times_s = random.uniform(0, 3e-3, grid.shape).astype(np.float32)
    spectrum, expected = np.fft.fftn(image), np.zeros_like(image)
    for voxel in np.ndindex(grid.shape):
        expected[voxel] = np.fft.ifftn(spectrum * np.exp(2j * np.pi * field_hz[voxel] * times_s))[voxel]
    assert relative_error(conjugate_phase(image, field_hz, Timing(grid, times_s, 0 * times_s)), expected) < 0.01


def test_nothing_is_found_in_a_flawless_scan():
    inferred = outcome(simulated(), ONLY_IMAGE)[1]
    assert inferred["off_resonance_hz"] == {"mean": 0, "spread": 0}
    assert inferred["fading"] == inferred["fat_recovery"] == 0


def test_a_smooth_field_as_at_3_tesla_is_found():
    case = simulated(centre_hz=90, shim_hz=100, tesla=3)
    error, inferred = outcome(case, ONLY_IMAGE)
    assert error < 0.6 * outcome(case, NOTHING)[0]
    assert inferred["off_resonance_hz"]["spread"] > 20


def test_a_centre_frequency_is_found_or_given_as_a_number_or_a_map():
    scan, truth = case = simulated(centre_hz=-110)
    found, inferred = outcome(case, ONLY_IMAGE)
    assert inferred["off_resonance_hz"]["mean"] == pytest.approx(-110, abs=12)
    mapped = replace(scan, field_map_hz=np.full((2, 3, 3), -80, np.float32))
    given = outcome((mapped, truth), replace(NOTHING, off_resonance_hz=-30))[0]
    assert max(found, given) < 0.5 * outcome(case, NOTHING)[0]


@pytest.mark.parametrize(
    ("true_hz", "stored", "done"),
    [(-110, -110, ""), (-110, 110, "negated"), (-110, -691, "radians"), (0, 120, "left out")],
)
def test_a_field_map_is_tested_against_the_image(true_hz, stored, done):
    (scan, truth), journal = simulated(centre_hz=true_hz), Journal()
    image = reconstruct(replace(scan, field_map_hz=np.full((2, 3, 3), stored, "f4")), ONLY_IMAGE, journal=journal).image
    assert (
        image_errors(image, truth)["vessels"]
        < 1.1 * outcome((scan, truth), replace(NOTHING, off_resonance_hz=true_hz))[0]
    )
    assert [done in each["message"] for each in journal.warnings] == [True] * bool(done)


def test_fading_is_found_or_given():
    case = simulated(fading=0.4)
    found, inferred = outcome(case, ONLY_IMAGE, "heart")
    assert inferred["fading"] == pytest.approx(0.5, rel=0.2)
    left, given = (outcome(case, each, "heart")[0] for each in (NOTHING, replace(NOTHING, fading=0.5)))
    assert max(found, given) < 0.92 * left


def test_the_recovery_of_fat_is_found_or_given():
    case = simulated(fat=1.5)
    left, found, given = (
        outcome(case, each, "outside")[0] for each in (NOTHING, ONLY_IMAGE, replace(NOTHING, fat_recovery=1.5))
    )
    assert max(found, given) < 0.85 * left


def test_fat_is_corrected_as_well_in_conjugated_data_that_were_turned_by_their_trajectory():
    def turned(part):
        return replace(part, data=part.data.conj(), trajectory_per_mm=-part.trajectory_per_mm)

    scan, truth = case = simulated(fat=1.5)
    beats = [replace(beat, imaging=turned(beat.imaging), inav=None) for beat in scan.beats]
    error = outcome((replace(scan, beats=beats, noise=scan.noise.conj()), truth), ONLY_IMAGE, "outside")[0]
    assert error == pytest.approx(outcome(case, ONLY_IMAGE, "outside")[0], rel=0.02)


def test_the_recovery_of_fat_that_is_no_brighter_than_blood_is_found_too():
    case = simulated(fat=1.0)
    assert outcome(case, ONLY_IMAGE, "outside")[0] < 0.92 * outcome(case, NOTHING, "outside")[0]


def test_each_is_switched_off_by_a_zero():
    scan, journal = simulated(centre_hz=-110)[0], Journal()
    image = reconstruct(scan, replace(ONLY_IMAGE, off_resonance_hz=0, fading=0, fat_recovery=0), journal=journal).image
    assert not {"off_resonance_hz", "fading", "fat_recovery"} & set(journal.inferred)
    assert relative_error(abs(image), abs(reconstruct(scan, NOTHING).image)) < 0.02


def test_what_is_given_for_a_scan_without_times_is_not_ignored_silently(minute):
    with pytest.raises(InputError, match="no dwell time"):
        reconstruct(minute, replace(NOTHING, off_resonance_hz=40))
    reconstruct(minute, replace(NOTHING, fat_recovery=1), journal=(journal := Journal()))
    assert "setting_unused" in warning_codes(journal)


@pytest.mark.parametrize("field_map_hz", [np.zeros((4, 4)), np.full((2, 2, 2), np.nan), np.ones((2, 2, 2), complex)])
def test_a_bad_field_map_is_refused(minute, field_map_hz):
    with pytest.raises(InputError, match="field map must be"):
        reconstruct(replace(minute, field_map_hz=field_map_hz))
