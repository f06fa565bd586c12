"""A trace of the breathing, as people save it."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from continuous_scans import form_of, radial, read
from input_forms import warning_codes

from gadgets.chain import read_beats
from gadgets.files.breathing.load import load_breathing
from gadgets.mrd.header import parse_header
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

TIMES_S = np.arange(200) / 20
VALUES = np.round(1.5 * np.sin(1.7 * TIMES_S), 3)
RATE = {"breathing_rate_hz": 20}


def table(heading, row):
    """In `row`, n counts from 0, t is in s and ms in ms, `at` passes midnight, v is the trace and x another signal."""
    start = datetime(2024, 12, 31, 23, 59, 55, 500_000)
    rows = [
        row.format(n=n, t=t, ms=50 * n, min=t / 60, unix=1.7e9 + t, at=start + timedelta(seconds=t), v=v, x=n * 7 % 5)
        for n, (t, v) in enumerate(zip(TIMES_S, VALUES, strict=True))
    ]
    return "\n".join([heading] * bool(heading) + rows) + "\n"


PLAIN = table("time,resp", "{t},{v}")


@pytest.fixture
def load(tmp_path):
    def loaded(content, journal=None, **settings):
        (path := tmp_path / "trace.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_breathing(Settings(breathing_file=path, **settings), journal or Journal())

    return loaded


FORMS = {
    "plain": (PLAIN, {}),
    "no headings": (table("", "{t},{v}"), {}),
    "decimal commas": (table("Zeit [s];Atmung;EKG", "{t};{v};{x}").replace(".", ","), {}),
    "spaces and decimal commas": (table("", " {t:7.2f}  {v}").replace(".", ","), {}),
    "quoted decimal commas": (table('"t","belt"', '"{t}","{v}"').replace(".", ","), {}),
    "UTF-16": (table("Time (ms)\tPulse\tBellows", "{ms}\t{x}\t{v}").replace("\n", "\r\n").encode("utf-16"), {}),
    "BOM and double spacing": (PLAIN.replace("\n", "\r\r\n").encode("utf-8-sig"), {}),
    "preamble and footer": ('Logger "3\nRate,20\nTitle,,\n\n' + PLAIN + "# stopped\nMean,0.1\n", {}),
    "NumPy": (table("# time_us x breath", "{ms}000 {x} {v:e}"), {}),
    "spaced headings": (table("Time (min) Resp (a.u.) Resp_trigger", "{min:.9f} {v} {x}"), {}),
    "a row of units": (table("Time,Chest\nms,mV", "{ms},{v}"), {}),
    "pandas": (table(",timestamp,signal", "{n},{unix},{v}"), {}),
    "R": (table('"t" "y"', '"{n}" {t} {v}'), {}),
    "clock": (table("", "{at:%H:%M:%S.%f},{v}"), {}),
    "ISO": (table("when,label,resp", "{at:%Y-%m-%dT%H:%M:%S.%f}+01:00,rest,{v}"), {}),
    "American": (table("Date Time,Resp", "{at:%m/%d/%Y %I:%M:%S.%f %p},{v}"), {}),
    "whole seconds": (table("time,resp", "{at:%d.%m.%Y %H:%M:%S},{v}"), {}),
    "whole seconds and an empty row": (table("time,resp", "{at:%X},{v}").replace("\n00:00:00", "\n\n00:00:00", 1), {}),
    "Excel's minutes": (table("time;resp", "{at:%M:%S,%f};{v}"), {}),
    "a colon before the fraction": (table("time resp", "{at:%H:%M:%S:%f} {v}"), {}),
    "spaces after commas, and a footer": (table("", '"{t}", "{v}", rest') + "end of 1 file\n", {}),
    "an open quotation": ('"Logger\n' + table("t,resp,note", '{t},{v},3"'), {}),
    "a quotation left open in a row": (table("t,resp,a,b", '{t},{v},3" coil,"loose'), {}),
    "Windows-1252": (table("Zeit (µs);Atmung", "{ms}000;{v}").encode("cp1252"), {}),
    "one column": (table("", "{v}"), RATE),
    "one column with decimal commas": (table("", "{v}").replace(".", ","), RATE),
    "index": (table("sample,value", "{n},{v}"), RATE),
    "by heading": (table("t,a,b (mV)", "{t},{x},{v}"), {"breathing_column": "B"}),
    "by number": (table("", "{t},{x},{v}"), {"breathing_column": 3}),
}


@pytest.mark.parametrize(("content", "settings"), FORMS.values(), ids=FORMS)
def test_forms(load, content, settings):
    found = load(content, journal := Journal(), **settings)
    assert (found.kind, found.on_scan_clock, journal.warnings) == ("file", False, [])
    np.testing.assert_allclose([found.times_s, found.values], [TIMES_S, VALUES], atol=1e-6)


def test_thousands_are_told_from_decimals_by_their_neighbours(load):
    levels = np.rint(1200 + 400 * VALUES).astype(int)
    found = load("\n".join(f'{t},"{level:,}"' for t, level in zip(TIMES_S, levels, strict=True)))
    np.testing.assert_array_equal(found.values, levels)


def test_rows_may_be_blank_repeated_and_unsorted(load):
    heading, *rows = PLAIN.splitlines()
    rows[0], rows[5], rows[6], rows[7] = "0.0,", "0.25,NaN", "", "0.35"
    found = load("\n".join([heading, *rows[100:], *rows[:100], rows[20]]), journal := Journal())
    np.testing.assert_allclose([found.times_s, found.values], np.delete([TIMES_S, VALUES], [0, 5, 6, 7], axis=1))
    assert journal.inferred["breathing_file"] == {
        "delimiter": "comma", "column": "resp", "times": "time, as s", "samples": 196, "rate_hz": 20,
        "rows_left_out": 4,
    }  # fmt: skip


def test_a_blank_in_a_single_column_keeps_its_time(load):
    found = load("belt\n1\n3\n\n2\nnan\n1\n", breathing_rate_hz=2)
    assert (found.times_s.tolist(), found.values.tolist()) == ([0, 0.5, 1.5, 2.5], [1, 3, 2, 1])


def test_a_unit_that_is_guessed_warns(load):
    np.testing.assert_allclose(load(table("time,resp", "{ms},{v}"), journal := Journal()).times_s, TIMES_S)
    assert warning_codes(journal) == ["breathing_unit_assumed"]


BAD = {
    "is empty": (b"", {}),
    "not text": (b"PK\3\4\x14\0\0\0\x08\0x", {}),
    "no columns of numbers": ("time,resp\n", {}),
    "breathing_rate_hz=RATE": (table("", "{v}"), {}),
    "a cell is '5.0 s'": (table("time,resp", "{t} s,{v}"), {}),
    "count in ones": (table("time,resp", "{n},{v}"), {}),
    "breathing_column=NAME: 1 't', 2 'a', 3 'b'": (table("t,a,b", "{t},{x},{v}"), {}),
    "Say which column": (table("t,ECG", "{t},{v}"), {}),
    "no columns match": (PLAIN, {"breathing_column": "belt"}),
    "under 3 numbers": (table("t,resp,a", "{t},,{v}"), {}),
    "rises and falls": (table("t,a", "{t},4"), {}),
    "start again": (PLAIN + PLAIN, {}),
    "100001 columns": (PLAIN + "," * 100_000, {}),
    "first 2000 lines": ("note 1,a\n" * 2000 + table("", "{t},{v}") * 20, {}),
    "Times in days": ("time,resp\n" + "".join(f"{45355.5 + n / 86400},{v}\n" for n, v in enumerate(VALUES)), {}),
    "50 s apart": (table("time (s),resp", "{ms},{v}"), {}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_refused_with_their_cause(load, message):
    with pytest.raises(InputError, match=message):
        load(BAD[message][0], **BAD[message][1])


def test_the_file_is_read_before_the_scan_and_comes_with_it(tmp_path):
    form, path = form_of(radial(60)), tmp_path / "trace.csv"
    readouts = iter(form.readouts())
    with pytest.raises(InputError, match="Cannot read breathing_file"):
        next(read_beats(parse_header(form.xml), readouts, Settings(breathing_file=path), Journal()))
    assert len(list(readouts)) == 60
    path.write_text(PLAIN)
    (found,) = read(form, breathing_file=path, breathing_start_s=2)[2].recordings
    assert found.on_scan_clock
    np.testing.assert_allclose(found.times_s, TIMES_S - 2)
