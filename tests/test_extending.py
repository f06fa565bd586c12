"""A correction, a motion source and a trajectory source, each added from outside with no edit to the product."""

import json
from dataclasses import dataclass, replace

import h5py
import numpy as np
import pytest
from gpu_stand_in import stand_in_gpu
from input_forms import Form, assert_same_beats, plain_scan, warning_codes
from references import relative_error

import nrmc
from gadgets.ingest.roles import Role
from gadgets.ingest.trajectories.source import TrajectorySource
from gadgets.mrd.hdf5 import write_group
from gadgets.mrd.scan_writer import write_scan
from nrmc_core import Correction, InputError, Journal, MotionSource, Settings, Trace, reconstruct
from nrmc_core.operators import Multiply
from nrmc_core.simulation import image_errors

QUICK = {"iterations": 4, "states": 5, "refinement_steps": 5, "beat_gains": False}
"""The toys correct what the built-in gains would."""


class PhaseInTheModel(Correction):
    def __init__(self, radians):
        self.phases = np.exp(1j * radians).astype(np.complex64)

    def wrap(self, sense, samples):
        return Multiply(self.phases[samples.beats], sense.output_shape) @ sense


class PhaseOutOfTheData(Correction):
    def __init__(self, radians):
        self.phases = np.exp(1j * radians).astype(np.complex64)

    def correct_readouts(self, imaging, grid, journal):
        journal.infer("largest_phase", abs(np.angle(self.phases)).max())
        return {beat: replace(part, data=part.data / self.phases[beat]) for beat, part in imaging.items()}


class GivenTrace(MotionSource):
    def __init__(self, shifts_mm, **others):
        self.given = Trace(shifts_mm, **others)

    def trace(self):
        return self.given


def with_phases(scan, radians):
    beats = [
        replace(beat, imaging=replace(beat.imaging, data=beat.imaging.data * np.complex64(np.exp(1j * angle))))
        for beat, angle in zip(scan.beats, radians, strict=True)
    ]
    return replace(scan, beats=beats)


def without_inavs(scan):
    return replace(scan, inav_grid=None, beats=[replace(beat, inav=None) for beat in scan.beats])


def phases_for(scan):
    return np.random.default_rng(0).uniform(-1, 1, len(scan.beats))


@pytest.fixture(scope="module")
def sound_errors(tiny):
    return image_errors(nrmc.reconstruct(tiny[0], **QUICK).image, tiny[1])


@pytest.fixture(scope="module")
def dephased_errors(tiny):
    return image_errors(nrmc.reconstruct(with_phases(tiny[0], phases_for(tiny[0])), **QUICK).image, tiny[1])


@pytest.mark.parametrize("toy", [PhaseInTheModel, PhaseOutOfTheData])
def test_a_correction_of_a_known_phase_on_each_beat_restores_the_image(tiny, sound_errors, dephased_errors, toy):
    (scan, truth), radians = tiny, phases_for(tiny[0])
    corrected = nrmc.reconstruct(with_phases(scan, radians), corrections=[toy(radians)], **QUICK)
    errors = image_errors(corrected.image, truth)
    for region in ("heart", "vessels"):
        assert errors[region] < min(1.05 * sound_errors[region], 0.7 * dephased_errors[region])
    assert corrected.journal.inferred["fields"] == "refined"
    assert corrected.journal.inferred["corrections"] == [toy.__name__]


def test_a_correction_may_act_on_the_image_and_is_named_if_it_spoils_it(minute):
    class Scaling(Correction):
        def __init__(self, factor):
            self.factor = factor

        def correct_image(self, image, timing, journal):
            assert timing.order.shape == timing.times_s.shape == image.shape
            return self.factor * image

    settings = Settings(motion="none", iterations=1, scanner_corrections=False)
    doubled = reconstruct(minute, settings, corrections=[Scaling(2)]).image
    assert relative_error(doubled, 2 * reconstruct(minute, settings).image) < 1e-5
    with pytest.raises(InputError, match="Scaling"):
        reconstruct(minute, settings, corrections=[Scaling(np.nan)])


def test_a_given_trace_corrects_a_file_that_has_no_inavs(tiny, sound_errors, tmp_path):
    scan, truth = tiny
    write_scan(tmp_path / "scan.h5", without_inavs(scan))
    scan = nrmc.read_scan(tmp_path / "scan.h5")
    blurred = image_errors(nrmc.reconstruct(scan, motion="none", **QUICK).image, truth)
    corrected = nrmc.reconstruct(scan, motion_source=GivenTrace(truth.shifts_mm + 7), **QUICK)
    errors = image_errors(corrected.image, truth)
    for region in ("heart", "vessels"):
        assert errors[region] < min(1.2 * sound_errors[region], 0.7 * blurred[region])

    assert not nrmc.save(corrected, tmp_path / "results").shortfall
    summary = json.loads((tmp_path / "results/summary.json").read_text())
    assert (summary["motion_applied"], summary["warnings"]) == ("nonrigid", [])
    assert summary["inferred"]["motion_source"] == "GivenTrace"
    report = (tmp_path / "results/report.html").read_text("utf-8")
    assert [f'id="{name}"' in report for name in ("breathing", "registration", "heart")] == [True, True, False]


@pytest.mark.parametrize("settings", [{"motion": "translation"}, {"preset": "paper"}], ids=str)
def test_the_other_corrections_need_no_images_either(minute, tmp_path, settings):
    shifts_mm = np.outer(np.sin(np.arange(len(minute.beats))), [6.0, 1, 0])
    shifts_mm[3], doubted = np.nan, np.arange(len(shifts_mm)) == 5
    source = GivenTrace(shifts_mm, outliers=doubted)
    result = nrmc.reconstruct(without_inavs(minute), motion_source=source, iterations=2, bins=2, **settings)
    nrmc.save(result, tmp_path)
    expected = {"incomplete": [3]} | ({} if "preset" in settings else {"unlike_others": [5]})
    assert result.journal.inferred["beats_left_out"] == expected
    assert (tmp_path / "report.html").exists()


def test_a_given_trace_makes_up_for_inavs_that_cannot_be_used(tmp_path):
    form = Form.of(plain_scan())
    form.set("read_dir", (-1, 0, 0), "inav")
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        write_group(file.create_group("dataset"), form.xml, form.readouts())
    scan, matches = nrmc.read_scan(tmp_path / "scan.h5", motion="translation", iterations=1), [np.nan] + [0.95] * 11
    with pytest.raises(InputError, match="direction vectors differ"):
        nrmc.reconstruct(scan)
    assert "inav_unusable" in warning_codes(nrmc.reconstruct(scan, motion="none").journal)
    journal = nrmc.reconstruct(scan, motion_source=GivenTrace(np.zeros((12, 3)), matches=matches)).journal
    assert "inav_unusable" not in warning_codes(journal)
    assert journal.inferred["inav_match"] == 0.95


def test_a_source_sees_each_beat_in_order_and_may_give_images(minute):
    class Watching(MotionSource):
        name = "watching"

        def __len__(self):  # So it is false when it is handed over.
            return len(seen)

        def add(self, beat):
            seen.append(beat)

        def trace(self):
            images = [np.full(minute.inav_grid.shape, index % 2, np.float32) for index in range(len(seen))]
            shifts_mm = np.outer(np.arange(len(seen)) % 2, [5.0, 0, 0])
            return Trace(shifts_mm, images=images, image_grid=minute.inav_grid)

    seen = []
    breathing = reconstruct(minute, Settings(motion="translation", iterations=1), motion_source=Watching()).breathing
    assert all(found is given for found, given in zip(seen, minute.beats, strict=True))
    assert breathing.mean_inavs[breathing.bins[:2], 0, 0, 0].tolist() == [0, 1]


def test_a_correction_written_with_numpy_runs_on_the_gpu(minute):
    radians, settings = phases_for(minute), Settings(motion="none", iterations=3, beat_gains=False)
    scan, corrections, journal = with_phases(minute, radians), [PhaseInTheModel(radians)], Journal()
    on_cpu = reconstruct(scan, replace(settings, device="cpu"), corrections=corrections).image
    with stand_in_gpu():
        on_gpu = reconstruct(scan, settings, corrections=corrections, journal=journal).image
    assert journal.inferred["device"].startswith("cuda")
    assert relative_error(on_gpu, on_cpu) < 1e-3


def test_what_a_correction_and_a_source_report_reaches_the_summary(minute, tmp_path):
    radians, source = phases_for(minute), GivenTrace(np.outer(np.arange(len(minute.beats)) % 2, [4.0, 0, 0]))
    own = {"corrections": [PhaseOutOfTheData(radians)], "motion_source": source}
    nrmc.save(nrmc.reconstruct(without_inavs(minute), motion="translation", **own), tmp_path)
    inferred = json.loads((tmp_path / "summary.json").read_text())["inferred"]
    assert inferred["motion_source"] == "GivenTrace"
    assert inferred["largest_phase"] == pytest.approx(abs(radians).max())


def test_an_entry_in_a_list_brings_a_trajectory_source(monkeypatch):
    @dataclass
    class Remembered(TrajectorySource):
        def covers(self, role):
            return role is Role.IMAGING

        def look_up(self, role, block):
            return [removed[int(each.head["scan_counter"])] for each in block]

    scan = plain_scan()
    form, removed = Form.of(scan), {}
    for each in form.readouts("imaging"):
        removed[int(each.head["scan_counter"])], each.trajectory = each.trajectory, each.trajectory[:, :0]
    monkeypatch.setattr("gadgets.ingest.trajectories.TRAJECTORY_SOURCES", [lambda *_: Remembered()])
    found, journal = form.split()
    assert_same_beats(found, scan)
    assert not warning_codes(journal)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shifts_mm": np.zeros((15, 3))}, r"GivenTrace.*shifts_mm must have shape \(16, 3\)"),
        ({"shifts_mm": np.zeros(16)}, r"not \(16,\)"),
        ({"shifts_mm": np.full((16, 3), np.nan)}, "No heartbeat has both"),
        ({"outliers": np.zeros(3, bool)}, "outliers must have shape"),
        ({"outliers": np.ones(16, bool)}, "irregular_beats=keep"),
        ({"images": [None] * 16}, "need an image_grid"),
    ],
)
def test_a_trace_that_does_not_fit_the_scan_is_refused(minute, changes, message):
    with pytest.raises(InputError, match=message):
        reconstruct(minute, motion_source=GivenTrace(**{"shifts_mm": np.zeros((16, 3))} | changes))


def test_a_source_is_refused_rather_than_ignored_without_motion_correction(minute):
    with pytest.raises(InputError, match="motion is none"):
        reconstruct(minute, Settings(motion="none"), motion_source=GivenTrace(np.zeros((16, 3))))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda imaging: dict(list(imaging.items())[1:]), "Spoiling must return the beats"),
        (lambda imaging: imaging | {2: replace(imaging[2], data=imaging[2].data * np.nan)}, "for beat 2.*NaN"),
        (lambda imaging: (imaging.pop(3), imaging)[1], "Spoiling must return the beats"),
        (
            lambda imaging: imaging | {2: replace(imaging[2], trajectory_per_mm=3 * imaging[2].trajectory_per_mm)},
            "beyond the grid",
        ),
    ],
)
def test_a_correction_that_spoils_the_readouts_is_named(minute, spoil, message):
    class Spoiling(Correction):
        def correct_readouts(self, imaging, grid, journal):
            return spoil(imaging)

    with pytest.raises(InputError, match=message):
        reconstruct(minute, Settings(motion="none"), corrections=[Spoiling()])
