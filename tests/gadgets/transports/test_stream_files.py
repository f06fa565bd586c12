import io
import sys
from dataclasses import replace

import pytest
from input_forms import warning_codes
from wire_peers import CAPTURES, OPENINGS, READOUTS, WHOLE, XML, joined

from gadgets.ingest.completeness import CompletenessCheck
from gadgets.mrd.wire import CLOSE, Kind, acquisition_message, text_message
from gadgets.transports.file import open_scan, stored_settings
from gadgets.transports.stream import parameters_message, server_note
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import PRESETS, Settings


def read(path):
    journal = Journal()
    with open_scan(path) as (header, acquisitions):
        check = CompletenessCheck(header, journal)
        readouts = [acquisition_message(each) for each in check.until_cut_off(acquisitions)]
    assert check.partial == bool(journal.warnings)
    return header, readouts, warning_codes(journal)


def stored(tmp_path, data):
    (tmp_path / "scan.mrd").write_bytes(data)
    return tmp_path / "scan.mrd"


@pytest.mark.parametrize("name", ["tiny_stream", "client_to_server", "server_to_external", "pyclient_to_server"])
def test_captures_are_scans(name):
    header, readouts, warnings = read(CAPTURES / f"{name}.bin")
    assert (header.encodings[0].encoded.shape, len(readouts), warnings) == ((4, 6, 8), 6, [])


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(joined(WHOLE))))
    header, readouts, warnings = read("-")
    assert (header.xml, readouts, warnings) == (XML, READOUTS, [])


def test_an_mrd_v2_stream_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"yardl\x01\0\0\0")))
    with pytest.raises(InputError, match="MRD v2"):
        read("-")


def test_a_chain_in_utf_16_survives_the_wire(tmp_path):
    chain = '<configuration><property name="bins" value="3"/></configuration>'.encode("utf-16")
    path = stored(tmp_path, joined([text_message(Kind.CONFIG_TEXT, chain + b"\0"), *WHOLE[1:]]))
    assert stored_settings(path, Journal()).bins == 3


def test_a_stream_cut_at_any_byte_gives_its_whole_readouts_or_a_clear_error(monkeypatch):
    opening, readouts = joined(OPENINGS["link"]), READOUTS[2:4]
    data = opening + joined([*readouts, CLOSE])
    for cut in range(len(data)):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data[:cut])))
        if cut < len(opening):
            with pytest.raises(InputError, match=f"whole header.*byte {cut},"):
                read("-")
        else:
            assert read("-")[1:] == (readouts[: (cut - len(opening)) // len(bytes(readouts[0]))], ["partial_scan"])


@pytest.mark.parametrize("tail", [bytes(4096), joined(OPENINGS["client"])], ids=["zeros", "another scan"])
def test_a_file_with_a_damaged_tail_is_a_partial_scan(tmp_path, tail):
    assert read(stored(tmp_path, joined(WHOLE[:-1]) + tail))[1:] == (READOUTS, ["partial_scan"])


def test_stored_settings_are_the_servers_then_the_configs_then_the_parameters(tmp_path):
    server = Settings(iterations=9, bins=2, virtual_coils=3, heart_centre_mm=(1, 2, 3), trajectory_file="k.npy")
    opening = [text_message(Kind.CONFIG_NAME, b"fast"), OPENINGS["client"][1], server_note(server)]
    path = stored(tmp_path, joined([*opening, parameters_message({"bins": 5}), READOUTS[0]]))
    expected = replace(server.updated(PRESETS["fast"]), bins=5, trajectory_file="")
    assert stored_settings(path, Journal()) == expected


def test_stored_settings_that_name_a_file_are_ignored_with_a_warning(tmp_path):
    path = stored(tmp_path, joined([*OPENINGS["client"], parameters_message({"trajectory_file": "k.npy"}), CLOSE]))
    journal = Journal()
    assert stored_settings(path, journal) == Settings()
    assert warning_codes(journal) == ["stored_settings_ignored"]
