"""The corrections that act on the readouts, each alone, on simulated flaws."""

from dataclasses import replace

import numpy as np
import pytest
from input_forms import warning_codes
from references import relative_error
from stages import started

from nrmc_core import InputError, Journal, Readouts, Settings, reconstruct
from nrmc_core.corrections import gradient_delays
from nrmc_core.corrections.readouts import Imperfections, find_and_remove
from nrmc_core.runtime.steps import all_at_once
from nrmc_core.simulation import image_errors

OFF = {"gains": {"beat_gains": False}, "delays": {"gradient_delays_us": (0, 0, 0)}, "outside": {"anatomy_extent": 1}}
DELAYED = {"delays_us": (14.0, -9.0, 6.0), "slab_degrees": (-25, 40, 15)}
"""A tiny scan's gradients are slow, so it takes such delays to do the usual harm."""


def corrected_by(scan, settings):
    """All imaging readouts, and the journal."""
    imaging, journal = {index: beat.imaging for index, beat in enumerate(scan.beats)}, Journal()
    all_at_once(find_and_remove(imaging, scan, Imperfections(), False, True, started(settings, journal)))
    del journal.inferred["device"]
    return Readouts.join(list(imaging.values())), journal


def corrected(only, scan, **settings):
    others_off = {name: value for kind, off in OFF.items() if kind != only for name, value in off.items()}
    return corrected_by(scan, Settings(**others_off, **settings))


def joined(scan):
    return Readouts.join([beat.imaging for beat in scan.beats])


@pytest.mark.parametrize("kind", OFF)
def test_a_flawless_scan_is_left_as_it_is(flawed, kind):
    scan = flawed()[0]
    readouts, journal = corrected(kind, scan)
    np.testing.assert_array_equal(readouts.data, joined(scan).data)
    np.testing.assert_array_equal(readouts.trajectory_per_mm, joined(scan).trajectory_per_mm)
    assert journal.inferred
    assert not journal.warnings


@pytest.mark.parametrize(
    "settings",
    [
        Settings(**OFF["gains"], **OFF["delays"], **OFF["outside"]),
        Settings(scanner_corrections=False),
        Settings.preset("paper"),
    ],
    ids=["each", "all", "paper"],
)
def test_they_can_be_switched_off(minute, settings):
    assert not corrected_by(minute, settings)[1].inferred


def test_delays_on_an_oblique_slab_are_found_for_each_physical_axis_or_given(flawed):
    def error(case, journal=None, **settings):
        settings = Settings(motion="none", **{"scanner_corrections": False} | settings)
        return image_errors(reconstruct(case[0], settings, journal=journal).image, case[1])["heart"]

    delayed, journal = flawed(**DELAYED), Journal()
    found = error(delayed, journal, scanner_corrections=True)
    np.testing.assert_allclose(journal.inferred["gradient_delays_us"], DELAYED["delays_us"], atol=0.3)
    given = error(delayed, gradient_delays_us=DELAYED["delays_us"])
    assert max(found, given) < min(1.1 * error(flawed()), 0.7 * error(delayed))


@pytest.mark.parametrize(
    ("receiver_us", "stated", "settings"),
    [
        (0, True, {}),
        (0, True, {"gradient_delays_us": DELAYED["delays_us"], "scanner_corrections": False}),
        (0, False, {}),
        (-12, True, {}),
        (-12, True, {"gradient_delays_us": DELAYED["delays_us"]}),
    ],
    ids=["found", "given", "position unknown", "receiver's delay", "receiver's delay beside given ones"],
)
def test_the_phase_that_delays_leave_off_the_isocentre_is_removed(flawed, receiver_us, stated, settings):
    scan = flawed(**DELAYED, position_mm=(25.0, -45.0, 40.0), receiver_delay_us=receiver_us)[0]
    centred = joined(flawed(**DELAYED)[0]).data
    readouts, journal = corrected("delays", scan if stated else replace(scan, position_mm=(0, 0, 0)), **settings)
    # A gradient's delay and the receiver's nearly make up for each other, so the data tell more than either does.
    slack_us = 1 if receiver_us else 0.5
    np.testing.assert_allclose(journal.inferred["gradient_delays_us"], DELAYED["delays_us"], atol=slack_us)
    assert relative_error(readouts.data, centred) < 0.05 * relative_error(joined(scan).data, centred)
    assert ("receiver_delays_us_mm" in journal.inferred) == (bool(receiver_us) or not stated)


@pytest.mark.parametrize("samples", [0.5, -0.7])
def test_a_trajectory_that_leads_or_lags_is_a_delay_even_without_times(tiny, samples):
    def leading(part):
        data = part.data.reshape(len(part.data), len(part.lengths), -1)[..., :-1].reshape(len(part.data), -1)
        k = part.trajectory_per_mm.reshape(len(part.lengths), -1, 3)
        return Readouts(data, (k[:, :-1] + samples * np.diff(k, axis=1)).reshape(-1, 3), part.lengths - 1)

    scan = replace(tiny[0], beats=[replace(beat, imaging=leading(beat.imaging)) for beat in tiny[0].beats])
    readouts, journal = corrected("delays", scan)
    np.testing.assert_allclose(journal.inferred["gradient_delays_samples"], samples, atol=0.07)
    assert readouts.sample_times_s is None


@pytest.mark.parametrize(("samples", "is_centred"), [(1.25, True), (0.75, False)], ids=["long", "no receiver's phase"])
def test_readouts_that_start_at_full_speed_show_their_delay_off_the_isocentre(tiny, samples, is_centred):
    position_mm = np.array([20.0, -40.0, 40.0])

    def late(part):
        played = part.trajectory_per_mm.reshape(len(part.lengths), -1, 3)
        ahead = samples * np.gradient(played, axis=1).reshape(-1, 3)
        stated = replace(part, trajectory_per_mm=part.trajectory_per_mm + ahead)
        return stated.turned(np.float32(2 * np.pi * is_centred * ahead @ position_mm))

    beats = [replace(beat, imaging=late(beat.imaging)) for beat in tiny[0].beats]
    readouts, journal = corrected("delays", replace(tiny[0], beats=beats, position_mm=tuple(position_mm)))
    np.testing.assert_allclose(journal.inferred["gradient_delays_samples"], samples, atol=0.1)
    assert relative_error(readouts.data, joined(tiny[0]).data) < 0.05


def test_a_true_hole_at_the_centre_is_not_taken_for_a_delay(tiny):
    beats = [
        replace(beat, imaging=beat.imaging.select(beat.imaging.places_in_readouts() > 0)) for beat in tiny[0].beats
    ]
    journal = corrected("delays", replace(tiny[0], beats=beats))[1]
    np.testing.assert_allclose(journal.inferred.get("gradient_delays_samples", 0), 0, atol=0.1)


def test_one_coil_is_enough_to_find_delays_and_fails_no_step(flawed):
    scan, journal = flawed(**DELAYED)[0], Journal()
    first = np.arange(len(scan.noise)) == 0
    beats = [replace(beat, imaging=beat.imaging.select_coils(first), inav=None) for beat in scan.beats]
    reconstruct(replace(scan, beats=beats, noise=scan.noise[first]), Settings(motion="none"), journal=journal)
    assert "step_failed" not in warning_codes(journal)
    np.testing.assert_allclose(journal.inferred["gradient_delays_us"], DELAYED["delays_us"], atol=1)


def test_given_delays_need_the_dwell_time(minute):
    with pytest.raises(InputError, match="no dwell time"):
        reconstruct(minute, Settings(motion="none", gradient_delays_us=(1, 2, 3)))


def test_the_gain_after_a_short_heartbeat_is_undone(flawed):
    scan, sound = flawed(recovery_s=1.0)[0], joined(flawed()[0]).data
    readouts, journal = corrected("gains", scan)
    scale = np.vdot(readouts.data, sound) / np.vdot(readouts.data, readouts.data)
    assert relative_error(scale * readouts.data, sound) < 0.2 * relative_error(joined(scan).data, sound)
    assert journal.inferred["beat_gains"]["spread"] > 0.03
    assert not journal.warnings


def test_a_jump_of_the_receiver_is_undone_and_named_and_costs_no_beat(tiny):
    def jumped(part):
        return replace(part, data=part.data * np.complex64(2j))

    scan, truth = tiny
    later = [replace(beat, imaging=jumped(beat.imaging), inav=jumped(beat.inav)) for beat in scan.beats[23:]]
    settings, journal = Settings(motion="translation", gradient_delays_us=(0, 0, 0)), Journal()
    result = reconstruct(replace(scan, beats=[*scan.beats[:23], *later]), settings, journal=journal)
    (jump,) = journal.inferred["receiver_jumps"]
    assert jump == {"beat": 23, "gain": pytest.approx(2, abs=0.1), "degrees": pytest.approx(90, abs=3)}
    assert warning_codes(journal) == ["receiver_jump"]
    sound = image_errors(reconstruct(scan, replace(settings, scanner_corrections=False)).image, truth)
    assert image_errors(result.image, truth)["heart"] < 1.05 * sound["heart"]


@pytest.mark.parametrize("settings", [{}, {"scanner_corrections": False, "anatomy_extent": 1.7}], ids=str)
def test_the_arms_are_taken_from_the_data(flawed, settings):
    scan, sound = flawed(arms=True)[0], joined(flawed()[0]).data
    readouts, journal = corrected("outside", scan, **settings)
    assert relative_error(readouts.data, sound) < 0.3 * relative_error(joined(scan).data, sound)
    assert journal.inferred["outside_signal"] > 0.1


def test_a_correction_that_fails_costs_a_warning_and_not_the_image(flawed, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(gradient_delays, "_variable_projection", fail)
    (scan, truth), journal = flawed(), Journal()
    result = reconstruct(scan, Settings(motion="none", beat_gains=False), journal=journal)
    assert image_errors(result.image, truth)["heart"] < 0.05
    assert warning_codes(journal) == ["step_failed"]
    assert "gradient delays" in journal.warnings[0]["message"]


@pytest.mark.parametrize(
    ("method", "fault", "setting"),
    [
        ("fading.Fading.correct_image", lambda _, image, *__: np.nan * image, {"fading": 0.2}),
        (
            "outside_anatomy.OutsideAnatomy.removed_from",
            lambda _, imaging, *__: {beat: replace(part, data=np.nan * part.data) for beat, part in imaging.items()},
            {"anatomy_extent": 1.5},
        ),
    ],
    ids=["image", "readouts"],
)
def test_a_correction_that_gives_nan_is_left_out(flawed, monkeypatch, method, fault, setting):
    scan = flawed(arms=True)[0]
    monkeypatch.setattr(f"nrmc_core.corrections.{method}", fault)
    plain, journal = Settings(motion="none", scanner_corrections=False, iterations=1), Journal()
    image = reconstruct(scan, replace(plain, **setting), journal=journal).image
    assert "step_failed" in warning_codes(journal)
    np.testing.assert_array_equal(image, reconstruct(scan, plain).image)
