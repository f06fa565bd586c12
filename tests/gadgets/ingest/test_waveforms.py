"""Belts and pilot tones, from MRD waveforms to recordings."""

import pickle
from dataclasses import replace

import h5py
import ismrmrd
import numpy as np
import pytest
from continuous_scans import form_of, one_block, radial
from input_forms import plain_scan, warning_codes
from wire_peers import serving

import nrmc
from gadgets.chain import read_beats
from gadgets.cli.app import main
from gadgets.mrd import waveform as waveform_module
from gadgets.mrd.header import parse_header
from gadgets.mrd.limits import Limits
from gadgets.mrd.scan_writer import write_scan
from gadgets.mrd.waveform import WAVEFORM_HEAD_DTYPE, Waveform
from gadgets.mrd.wire import Kind
from gadgets.transports.client import exchange, scan_messages
from gadgets.transports.file import open_scan
from gadgets.transports.stream import ScanStream
from nrmc_core.data.scan import Recording
from nrmc_core.errors import InputError
from nrmc_core.motion.buffer import BinBuffer
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

START, DAY = 1_000_000, 34_560_000
TIMES_S = np.arange(-1, 5, 0.02)
"""The scan lasts from 0 to 4 s."""


def breath(times_s):
    return np.rint(2000 + 1500 * np.sin(1.7 * times_s))


BELT = Recording("belt", TIMES_S, breath(TIMES_S))


def packets(number=2, start=START, period=2**32, sample_time_us=20_000.0, channels=lambda values: [values, 0 * values]):
    """By default as Siemens' converter writes them, with a trigger channel last."""
    made = []
    for times_s in TIMES_S.reshape(-1, 10):
        head, data = np.zeros(1, WAVEFORM_HEAD_DTYPE)[0], np.array(channels(breath(times_s)), int).astype(np.uint32)
        head["waveform_id"], head["time_stamp"] = number, (start + round(400 * times_s[0])) % period
        head["sample_time_us"], (head["channels"], head["number_of_samples"]) = sample_time_us, data.shape
        made.append(Waveform(head, data))
    return made


def recorded(waveforms, start=START, period=2**32, information="", **settings):
    form, journal = form_of(radial(41), repetition_s=0.1), Journal()
    for number, each in enumerate(form.readouts()):
        each.head["acquisition_time_stamp"] = (start + 40 * number) % period
    form.add_to_header("ismrmrdHeader", information)
    header = replace(parse_header(form.xml), waveforms=iter(waveforms))
    *_, end = read_beats(header, form.readouts(), Settings(**settings), journal)
    return end.recordings, journal


def assert_is_belt(recordings, kind="belt", samples=TIMES_S.size):
    (found,) = recordings
    assert (found.kind, found.on_scan_clock, len(found.values)) == (kind, True, samples)
    assert (np.diff(found.times_s) > 0).all()
    np.testing.assert_allclose(found.values - found.values[0], breath(found.times_s) - breath(found.times_s[0]), atol=1)


def entry(kind, more=""):
    return f"<waveformInformation><waveformType>{kind}</waveformType>{more}</waveformInformation>"


@pytest.mark.parametrize(
    ("start", "period"), [(START, 2**32), (DAY - 600, DAY), (100, DAY), (2**32 - 600, 2**32), (2**16 - 600, 2**16)]
)
def test_a_belt_is_on_the_scans_clock_wherever_that_restarts(start, period):
    recordings, journal = recorded([*packets(0, start, period), *packets(2, start, period)], start, period)
    assert_is_belt(recordings)
    assert (journal.inferred["breathing_waveforms"], journal.warnings) == ({"belt": 2}, [])


def test_packets_may_be_shuffled_repeated_missing_or_wrongly_stamped():
    sound, overlapping = packets(), packets()[5]
    overlapping.head["time_stamp"] += 40
    overlapping.data[0] = breath(TIMES_S[55:65])
    sound[20].head["time_stamp"] = 0
    shuffled = [*sound[::-2], overlapping, *sound[2::2], sound[7]]
    assert_is_belt(recorded(shuffled)[0], samples=len(TIMES_S) - 20)


@pytest.mark.parametrize("sample_time_us", [0, np.nan])
def test_the_stamps_stand_in_for_a_sample_time(sample_time_us):
    assert_is_belt(recorded(packets(sample_time_us=sample_time_us))[0])
    recordings, journal = recorded(packets(sample_time_us=sample_time_us)[10:11])
    assert (recordings, warning_codes(journal)) == ([], ["waveforms_damaged"])


def test_markers_are_no_samples_and_negative_samples_do_not_wrap():
    marked = packets()
    marked[3].data[0, 4], marked[9].data[0, 0] = 5000, 6000
    assert_is_belt(recorded(marked)[0], samples=len(TIMES_S) - 2)
    assert_is_belt(recorded(packets(channels=lambda values: [values - 2000]))[0])


@pytest.mark.parametrize(
    ("number", "information", "settings", "is_used"),
    [
        (12, "", {}, True),
        (3, "", {}, False),
        (3, "", {"breathing_waveform": 3}, True),
        (1030, entry("respiratory", "<waveformId>1030</waveformId>"), {}, True),
        (1030, entry("ecg") + entry("respiratory"), {}, True),
        (0, entry("respiratory"), {}, False),
        (7, 2 * "".join(map(entry, ["ecg", "pulse", "respiratory", "other", "other"])), {}, False),
    ],
)
def test_the_id_or_the_header_or_a_setting_tells_a_belt(number, information, settings, is_used):
    recordings, _ = recorded(packets(number), information=information, **settings)
    assert [each.kind for each in recordings] == ["belt"] * is_used


def test_a_trigger_channel_and_an_unplugged_belt_are_passed_over():
    information = entry("respiratory", "<waveformId>2</waveformId><waveformTriggerChannel>0</waveformTriggerChannel>")
    assert_is_belt(recorded(packets(channels=lambda values: [0 * values, values]), information=information)[0])
    assert_is_belt(recorded(packets(channels=lambda values: [0 * values]) + packets(12))[0])


def test_a_named_waveform_that_is_absent_warns():
    recordings, journal = recorded(packets(), breathing_waveform=4)
    assert (recordings, warning_codes(journal)) == ([], ["waveform_missing"])
    assert "[2]" in journal.warnings[0]["message"]


@pytest.mark.parametrize("clock", [{"start": 5000}, {"period": 1}], ids=["another", "none"])
def test_stamps_that_miss_the_scan_are_another_clock(clock):
    (found,), _ = recorded(packets(**clock))
    assert not found.on_scan_clock
    np.testing.assert_allclose([found.times_s, found.values], [TIMES_S + 1, BELT.values], atol=1e-6)


def test_waveforms_past_the_limit_are_left_out(monkeypatch):
    monkeypatch.setattr(waveform_module, "LIMITS", Limits(waveform_bytes=6000))
    recordings, journal = recorded(packets(0) + packets())
    assert_is_belt(recordings, samples=100)
    assert warning_codes(journal) == ["waveforms_left_out"]


def test_the_last_pilot_tone_that_the_library_appended_is_read(tmp_path):
    path = form_of(radial(41), repetition_s=0.1).write(tmp_path / "scan.h5")
    with ismrmrd.Dataset(path) as dataset:
        for signal in (np.arange(41), breath(np.arange(41) / 10) - 2000):
            tone = ismrmrd.Waveform.from_array((np.array([signal, *np.eye(4, 41)]) + 2**31).astype(np.uint32))
            tone.waveform_id, tone.sample_time_us = 1025, 1e5
            tone.time_stamp = dataset.read_acquisition(0).acquisition_time_stamp
            dataset.append_waveform(tone)
    assert_is_belt(nrmc.read_scan(path).recordings, "pilot_tone", 41)


@pytest.fixture
def written(tmp_path):
    tone = Recording("pilot_tone", TIMES_S + 50, BELT.values, on_scan_clock=False)
    write_scan(tmp_path / "scan.h5", one_block(radial(2500), 0.002, continuous=True, recordings=[BELT, tone]))
    return tmp_path / "scan.h5"


@pytest.mark.parametrize("triggered", [False, True])
def test_recordings_come_back_as_written(written, triggered):
    if triggered:
        write_scan(written, replace(plain_scan(), recordings=[BELT]))
    scan = pickle.loads(pickle.dumps(nrmc.read_scan(written)))
    found = {each.kind: each for each in scan.recordings}
    clocks = {kind: each.on_scan_clock for kind, each in found.items()}
    assert clocks == ({"belt": True} if triggered else {"belt": True, "pilot_tone": False})
    np.testing.assert_allclose(found["belt"].times_s, TIMES_S, atol=0.0013)
    assert all(np.corrcoef(each.values, BELT.values)[0, 1] > 0.9999 for each in found.values())


def test_inspect_lists_frames_and_recordings(written, capsys):
    main(["inspect", str(written)])
    text = " ".join(capsys.readouterr().out.split())
    assert "Frames frames 25," in text
    assert "belt 300 samples at 50 Hz, from -1.0 to 5.0 s of the scan" in text
    assert "Heartbeats" not in text


@pytest.mark.parametrize("damage", ["count", "no table"])
def test_damaged_waveforms_do_not_cost_the_scan(written, damage):
    with h5py.File(written, "a") as file:
        if damage == "count":
            record = file["dataset/waveforms"][-1]
            record["head"]["channels"] = 9
            file["dataset/waveforms"][-1] = record
        else:
            del file["dataset/waveforms"]
            file["dataset/waveforms"] = np.arange(5)
    scan = nrmc.read_scan(written)
    assert (len(scan.beats), warning_codes(scan.journal)) == (25, ["waveforms_damaged"])
    assert len(scan.recordings) == 2 * (damage == "count")


def test_they_are_sent_in_order_of_time_and_grow_as_the_scan_is_read(written):
    with open_scan(written) as (header, acquisitions):
        sent = list(scan_messages(header, acquisitions, {}, Journal()))
    stamps = [
        each.waveform().head["time_stamp"] if each.kind is Kind.WAVEFORM else each.acquisition().head[4]
        for each in sent[2:-1]
    ]
    assert (stamps, len(stamps)) == (sorted(stamps), 2500 + 12)
    stream = ScanStream(sent, Journal())
    start, *_, end = read_beats(stream.read_header(), stream.acquisitions(), Settings(), Journal())
    assert [(each.kind, len(each.values)) for each in start.recordings] == [("belt", 200)]
    assert sorted(len(each.values) for each in end.recordings) == [300, 300]


def test_the_server_its_spool_and_the_api_hand_them_to_the_reconstruction(written, tmp_path, monkeypatch):
    handed = []

    def watched(buffer, recordings, close=BinBuffer.close):
        handed.extend(recordings)
        return close(buffer, recordings)

    monkeypatch.setattr(BinBuffer, "close", watched)
    write_scan(written, replace(plain_scan(), recordings=[BELT]))
    with serving(tmp_path / "spool") as address, open_scan(written) as (header, acquisitions):
        assert not exchange(address, scan_messages(header, acquisitions, {}, Journal())).errors
    spooled = nrmc.read_scan(next((tmp_path / "spool").glob("*.mrd")))
    nrmc.reconstruct(spooled)
    nrmc.reconstruct(replace(spooled, recordings=[replace(BELT, kind="file")]))
    found = [(each.kind, len(each.values)) for each in handed]
    assert found == [("belt", 300), ("belt", 300), ("file", 300)]


@pytest.mark.parametrize(
    ("recordings", "message"),
    [
        (BELT, "list or a tuple"),
        ([BELT, BELT], "2 recordings"),
        ([replace(BELT, kind="ecg")], "kind cannot be"),
        ([replace(BELT, values=list(BELT.values))], "NumPy arrays"),
        ([replace(BELT, values=BELT.values[1:])], r"as \[sample\]"),
        ([replace(BELT, values=BELT.values * np.nan)], "NaN"),
        ([replace(BELT, times_s=TIMES_S[::-1])], "do not rise"),
    ],
)
def test_recordings_from_arrays_are_checked(recordings, message):
    with pytest.raises(InputError, match=message):
        nrmc.reconstruct(one_block(radial(20), recordings=recordings))


@pytest.mark.parametrize("sample_time_us", [20_000.0, 0.0])
def test_a_very_long_signal_is_thinned_and_keeps_its_times(monkeypatch, sample_time_us):
    monkeypatch.setattr("gadgets.ingest.packets._MOST_SAMPLES", 120)
    assert_is_belt(recorded(packets(sample_time_us=sample_time_us))[0], samples=120)


def test_a_written_file_describes_its_waveforms(tmp_path):
    write_scan(tmp_path / "scan.h5", replace(plain_scan(), recordings=(BELT, replace(BELT, kind="pilot_tone"))))
    with h5py.File(tmp_path / "scan.h5") as file:
        entries = ismrmrd.xsd.CreateFromDocument(file["dataset/xml"][0]).waveformInformation
    found = {each.waveformName: each.userParameters.userParameterLong[0].value for each in entries}
    assert found == {"belt": 2, "pilot_tone": 1025}
