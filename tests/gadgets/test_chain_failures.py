"""What the chain makes of failing stages and of scans that stop early, on a minute scan."""

import json
import re
import threading
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest
from input_forms import BEATS, IMAGING, Form, plain_scan, warning_codes

from gadgets.chain import run_chain
from gadgets.cli.app import main
from gadgets.cli.install_gadgetron import SHIPPED_CHAINS
from gadgets.export.results import write_results
from gadgets.mrd.acquisition import LAST_IN_MEASUREMENT, CutOff
from gadgets.mrd.header import parse_header
from gadgets.mrd.scan_writer import write_scan
from gadgets.mrd.wire import CLOSE
from gadgets.series import Series, wanted_series
from gadgets.transports.client import scan_messages
from nrmc_core import pipeline
from nrmc_core.data.scan import Grid
from nrmc_core.runtime.cancel import Cancelled, CancelToken
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

SCAN = plain_scan(Grid((12, 16, 16), (96.0, 128.0, 128.0)), Grid((8, 10, 10), (96.0, 128.0, 128.0)))
SHORT = replace(SCAN, beats=SCAN.beats[:5])
# The scan is noise, in which the default rightly finds no motion; the paper's recipe always applies its fields.
# The verdict sees the noise too, so its images are marked unreliable. It is also too sparse to be checked.
SETTINGS = Settings.preset("paper").updated(
    {"iterations": 1, "inav_iterations": 1, "bins": 2, "translation_series": True, "self_inav_series": True}
)
ONLINE = wanted_series(SETTINGS, online=True)


class Stop(BaseException):
    pass


class FailingJournal(Journal):
    def __init__(self, stage, error):
        super().__init__()
        self.failing_stage, self.error = stage, error

    def progress(self, stage, fraction):
        if stage == self.failing_stage:
            raise self.error


def start(journal, series=ONLINE, turn=None, form=None, count=None):
    form = form or Form.of(SHORT)
    return run_chain(parse_header(form.xml), form.noise + form.readouts()[:count], SETTINGS, journal, series, turn)


def with_limit(readouts, counter=True, parallel_imaging=""):
    """The scan, its cones numbered in interleaved order, under a header that promises so many."""
    form = Form.of(SCAN)
    limit = f"<kspace_encoding_step_1><minimum>0</minimum><maximum>{readouts - 1}</maximum></kspace_encoding_step_1>"
    limits = f"<encodingLimits>{limit}</encodingLimits>{parallel_imaging}"
    form.xml = re.sub(rb"<encodingLimits />", limits.encode(), form.xml, count=1)
    for beat, block in enumerate(form.imaging):
        for number, each in enumerate(block):
            each.head["idx"]["kspace_encode_step_1"] = (beat + number * BEATS) * counter
    return form


def test_wanted_series():
    assert ONLINE == [Series.PREVIEW, Series.FINAL, Series.TRANSLATION, Series.SELF_INAV]
    assert wanted_series(SETTINGS, online=False) == ONLINE[1:]
    assert wanted_series(Settings(), online=False) == [Series.FINAL, Series.COMPARISON]
    assert wanted_series(SETTINGS.updated({"motion": "none"}), online=True) == [Series.FINAL]
    assert wanted_series(Settings(preview=False), online=True) == [Series.FINAL]


def test_every_series_is_solved_inside_the_turn_which_starts_when_the_scan_ends():
    form, turn = Form.of(SHORT), threading.Lock()

    def scanner():
        yield from form.noise + form.readouts()
        assert not turn.locked()

    volumes = run_chain(parse_header(form.xml), scanner(), SETTINGS, Journal(), ONLINE, turn)
    assert [(volume.series_index, volume.label) for volume in volumes if turn.locked()] == [
        (2, "translation_preview_unreliable"),
        (1, "nonrigid_unreliable_unchecked"),
        (3, "translation_unreliable_unchecked"),
        (10, "self_inav_bin0_unreliable_unchecked"),
        (11, "self_inav_bin1_unreliable_unchecked"),
    ]
    assert not turn.locked()


def test_a_failed_nonrigid_stage_gives_the_translation_corrected_volume(caplog):
    journal = FailingJournal("registration", MemoryError("no room"))
    final, translation = start(journal, ONLINE[1:])
    assert (final.series_index, final.label) == (1, "translation_fallback_unreliable_unchecked")
    assert not translation.status.nonrigid_failure
    assert "MemoryError: no room" in final.status.nonrigid_failure
    assert final.status.nonrigid_failure in caplog.text
    np.testing.assert_array_equal(final.magnitude, translation.magnitude)
    assert {"nonrigid_failed", "series_failed"} <= set(warning_codes(journal))


def test_the_fallback_is_not_marked_for_the_fields_that_it_does_without(monkeypatch):
    def folding(states, fov_mm, journal, heart):
        if states[0].deformation:
            journal.warn("fields_folded", "A motion field folds.")

    monkeypatch.setattr(pipeline.diagnosis, "report_folding", folding)
    (nonrigid,) = start(Journal(), [Series.FINAL])
    (fallback,) = start(FailingJournal("nonrigid solve", MemoryError()), [Series.FINAL])
    assert "folds" in nonrigid.status.unreliable
    assert fallback.status.nonrigid_failure
    assert "folds" not in fallback.status.unreliable


def test_a_failed_preview_does_not_cost_the_final_volume():
    journal = FailingJournal("preview", RuntimeError())
    (final,) = start(journal, ONLINE[:2])
    assert (final.label, final.status.nonrigid_failure) == ("nonrigid_unreliable_unchecked", "")
    assert "series_failed" in warning_codes(journal)


@pytest.mark.parametrize(
    ("stage", "error"), [("preview", Stop()), ("registration", Stop()), ("coil maps", MemoryError())]
)
def test_a_stop_or_a_failure_of_every_series_passes_through_and_ends_the_turn(stage, error):
    turn, journal = threading.Lock(), FailingJournal(stage, error)
    with pytest.raises(type(error)):
        list(start(journal, turn=turn))
    assert not turn.locked()
    assert "nonrigid_failed" not in warning_codes(journal)


@pytest.mark.parametrize("count", [4 * 11 + 3, 4 * 11 + 8], ids=["in the cones", "in the iNAV"])
def test_a_scan_that_stops_early_gives_a_marked_image_of_its_complete_beats(count):
    (final,) = start(Journal(), [Series.FINAL], form=with_limit(BEATS * IMAGING), count=count)
    assert final.label == "nonrigid_unreliable_partial_unchecked"
    assert (final.result.breathing.bins >= 0).tolist() == [True] * 4 + [False]


@pytest.mark.parametrize("counter", [True, False])
@pytest.mark.parametrize("beats", [BEATS, BEATS - 1, BEATS // 2])
def test_a_large_shortfall_is_partial_and_a_small_one_if_the_counter_shows_it(counter, beats):
    form = with_limit(BEATS * IMAGING, counter)
    del form.imaging[beats:], form.inav[beats:]
    assert form.is_partial() == (beats < (BEATS if counter else BEATS - 1))


@pytest.mark.parametrize("excess", [1, IMAGING, BEATS])
@pytest.mark.parametrize("interleaved", [True, False])
def test_a_whole_scan_under_a_loose_limit_is_not_partial(excess, interleaved):
    form = with_limit(BEATS * IMAGING + excess)
    form.inav[-1][-1].head["flags"] = form.inav[0][0].head["flags"]  # Some writers never set flag 25.
    if not interleaved:
        for number, each in enumerate(form.readouts("imaging")):
            each.head["idx"]["kspace_encode_step_1"] = number
    assert not form.is_partial()


@pytest.mark.parametrize("lost", [5, BEATS - 1], ids=["midway", "at a flagged end"])
def test_a_lost_beat_is_not_partial(lost):
    form = with_limit(BEATS * IMAGING)
    del form.imaging[lost], form.inav[lost]
    if lost == BEATS - 1:
        form.imaging[-1][-1].head["flags"] = LAST_IN_MEASUREMENT
    assert not form.is_partial()


def test_an_accelerated_scan_is_not_partial():
    factor = "<accelerationFactor><kspace_encoding_step_1>2</kspace_encoding_step_1></accelerationFactor>"
    form = with_limit(2 * BEATS * IMAGING, parallel_imaging=f"<parallelImaging>{factor}</parallelImaging>")
    assert not form.is_partial()


def test_a_scan_shorter_than_its_trajectory_file_is_partial(tmp_path):
    form = Form.of(SCAN)
    np.save(tmp_path / "cones.npy", [each.trajectory for each in form.readouts("imaging")])
    del form.imaging[6:], form.inav[6:]
    assert form.is_partial(trajectory_file=tmp_path / "cones.npy")


def test_recon_writes_the_fallback_and_exits_with_1(tmp_path, monkeypatch, capsys):
    def solve(estimate, run, sound=pipeline.solve):
        return 1 / 0 if estimate.motion.kind == "nonrigid" else sound(estimate, run)

    monkeypatch.setattr(pipeline, "solve", solve)
    write_scan(tmp_path / "scan.h5", SHORT)
    command = ["recon", str(tmp_path / "scan.h5"), "-o", str(tmp_path), "--set", "iterations=1", "--overwrite"]
    assert main([*command, "--preset", "paper"]) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith("error: Nonrigid correction failed (ZeroDivisionError")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["motion_applied"], summary["partial"]) == ("translation", False)
    assert "ZeroDivisionError" in summary["failure"]
    assert "preview" not in summary["stage_seconds"]  # There is no nonrigid volume to compare it with.
    with ismrmrd.Dataset(tmp_path / "images.h5", mode="r") as dataset:
        assert "NONRIGID FAILED" in dataset.read_image("image_1", 0).meta["ImageComments"]

    assert main([*command, "--config", str(SHIPPED_CHAINS / "nrmc_translation.xml")]) == 0
    assert main([*command, "--config", str(tmp_path / "absent.xml")]) == 2


@pytest.mark.parametrize("failing", [False, True], ids=["a log that lies", "a log that is silent"])
def test_the_status_does_not_come_from_the_log(tmp_path, monkeypatch, failing):
    def readouts():
        yield from form.noise + form.readouts()
        if failing:
            raise CutOff("The link dropped.")

    form, journal = Form.of(SHORT), Journal()
    if failing:
        monkeypatch.setattr(journal, "warn", lambda *_: None)
        monkeypatch.setattr("gadgets.export.dicom.write_dicom", lambda *_: 1 / 0)
    for code in ("partial_scan", "trajectory_file_longer", "dicom_failed"):
        journal.warn(code, "Not so.")
    header, settings = parse_header(form.xml), Settings(motion="none", iterations=1)
    status = write_results(
        tmp_path, list(run_chain(header, readouts(), settings, journal)), header, settings, journal, dicom=True
    )
    assert (status.partial, bool(status.shortfall)) == (failing, failing)
    assert (list(scan_messages(header, readouts(), {}, journal))[-1] is CLOSE) != failing


def test_cancelling_passes_the_fallback_and_ends_the_turn_but_spares_finished_images(tmp_path):
    class Cancelling(Journal):
        def progress(self, stage, fraction):
            if stage == "registration":
                token.cancel()

    form, token, turn, journal = Form.of(SHORT), CancelToken(), threading.Lock(), Cancelling()
    header = parse_header(form.xml)
    volumes = run_chain(header, form.readouts(), SETTINGS, journal, ONLINE, turn, token)
    preview = next(volumes)
    with pytest.raises(Cancelled):
        next(volumes)
    assert not turn.locked()
    assert "nonrigid_failed" not in warning_codes(journal)
    write_results(tmp_path, [replace(preview, series=Series.FINAL)], header, SETTINGS, journal, cancel=token)
    assert {path.name for path in tmp_path.iterdir()} == {"image.nii.gz", "images.h5", "motion.csv", "summary.json"}
    assert "report_failed" in warning_codes(journal)
