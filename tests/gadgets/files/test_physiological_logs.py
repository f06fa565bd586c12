"""The logs of Siemens' scanners and of BIDS, written here from the descriptions of their formats."""

import gzip
import json

import numpy as np
import pytest

from gadgets.files.breathing.load import load_breathing
from nrmc_core import InputError, Journal, Settings

TIMES_S = np.arange(600) / 50
COUNTS = np.rint(2048 + 900 * np.sin(1.7 * TIMES_S)).astype(int)


def pmu(start_ms=43_000_000, footer=True):
    samples = " ".join(map(str, np.insert(COUNTS, [100, 100, 350], [5000, 6000, 5000])))
    times = f"LogStartMDHTime:  {start_ms}\r\nLogStopMDHTime:   {(start_ms + 12_000) % 86_400_000}\r\n"
    ending = f" 5003\r\nRESP Freq Per: 0 0\r\n{times}LogStartMPCUTime: 12\r\n6003\r\n"
    return f"1 2 20 2 5002 LOGVERSION_RESP   1 6002 {samples}{ending * footer}"


def tics(channel="RESP", first=17_000_000):
    rows = [f"{(first + 8 * n) % 34_560_000:13d} {channel:>8} {count:6d} " for n, count in enumerate(COUNTS)]
    rows.insert(200, f"{first + 1596:13d} {channel:>8}   2048  {channel}_TRIGGER")
    return "LogDataType = RESP\nSampleTime  = 8\n\nACQ_TIME_TICS  CHANNEL  VALUE  SIGNAL\n\n" + "\n".join(rows)


def bids(folder, **about):
    about = {"SamplingFrequency": 50, "StartTime": -3, "Columns": ["cardiac", "respiratory"]} | about
    (folder / "sub_physio.json").write_text(json.dumps(about))
    rows = "".join(f"{np.sin(n / 7):.3f}\t{count}\n" for n, count in enumerate(COUNTS))
    (folder / "sub_physio.tsv.gz").write_bytes(gzip.compress(rows.encode()))
    return folder / "sub_physio.tsv.gz"


def assert_is_the_trace(path, **settings):
    recording = load_breathing(Settings(breathing_file=path, **settings), journal := Journal())
    np.testing.assert_allclose(recording.times_s, TIMES_S, atol=1e-6)
    np.testing.assert_array_equal(recording.values, COUNTS)
    assert journal.warnings == []


LOGS = {
    "a.resp": pmu(),
    "renamed.txt": pmu(),
    "midnight.resp": pmu(86_395_000),
    "a_RESP.log": tics(),
    "midnight_RESP.log": tics(first=34_558_000),
}


@pytest.mark.parametrize("name", LOGS)
def test_a_siemens_log_gives_its_samples_without_the_triggers(tmp_path, name):
    (tmp_path / name).write_text(LOGS[name])
    assert_is_the_trace(tmp_path / name)


def test_a_log_that_was_cut_before_its_footer_needs_its_rate(tmp_path):
    (path := tmp_path / "a.resp").write_text(pmu(footer=False))
    with pytest.raises(InputError, match="breathing_rate_hz"):
        assert_is_the_trace(path)
    assert_is_the_trace(path, breathing_rate_hz=50)


def test_the_log_of_the_pulse_is_not_taken_for_the_breathing(tmp_path):
    (path := tmp_path / "a_PULS.log").write_text(tics("PULS"))
    with pytest.raises(InputError, match=r"PULS.*no RESP"):
        assert_is_the_trace(path)


def test_bids_names_its_columns_and_its_rate_in_a_file_beside_them(tmp_path):
    assert_is_the_trace(bids(tmp_path))


@pytest.mark.parametrize(
    "about", [{"SamplingFrequency": "n/a"}, {"SamplingFrequency": 0}, {"Columns": ["respiratory"]}]
)
def test_a_bids_description_that_does_not_fit_is_refused(tmp_path, about):
    with pytest.raises(InputError, match="SamplingFrequency, and the names of its 2 Columns"):
        assert_is_the_trace(bids(tmp_path, **about))


def test_a_damaged_archive_is_named(tmp_path):
    path = bids(tmp_path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="Cannot read breathing_file"):
        assert_is_the_trace(path)
