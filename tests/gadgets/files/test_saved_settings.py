import pytest
from input_forms import warning_codes
from wire_peers import OPENINGS, READOUTS

from gadgets.files.settings.load import settings_from_file
from gadgets.mrd.wire import CLOSE, Kind, text_message
from gadgets.transports.stream import ScanStream
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

JSON = '{"parameters": {"bins": 5}}'
XML = '<configuration><property name="bins" value="5"/></configuration>'
SAVED = [
    *(
        text.encode(encoding)
        for text in (JSON, XML)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    ),
    *(f"{comment}\r\n{JSON}".encode("cp1252") for comment in ("// für {uns}", '/* "a" */', r"// from C:\data")),
    b'{"bins": 5}',
    b"{'bins': 5}",
    b"{bins: 5} // five",
    b'{"bins": 5' + b" " * 100_000 + b"}",
    b'{"Parameters": {"BINS": "5",},}',
    b'{"version": "1.1.0", "bins": 5.0}',
]


def sent(text, place=2):
    messages, journal = [*OPENINGS["client"], READOUTS[0], CLOSE], Journal()
    messages.insert(place, text_message(Kind.TEXT, text + b"\0"))
    stream = ScanStream(messages, journal)
    stream.read_header()
    settings = stream.read_settings(Settings())
    assert len(list(stream.acquisitions())) == 1
    return settings, warning_codes(journal)


@pytest.mark.parametrize("text", SAVED, ids=lambda text: str(text[:40]))
def test_each_form_is_read_from_a_peer_and_from_a_file(text, tmp_path):
    assert sent(text) == sent(text, place=1) == (Settings(bins=5), [])
    (tmp_path / "settings").write_bytes(text)
    assert settings_from_file(tmp_path / "settings", Settings()) == Settings(bins=5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"[nrmc]\nbins = 5", "Setting bins is given in a form that is not read"),
        (b"nrmc --bins 5", "Setting bins is given in a form"),
        (rb'"{\"bins\": 5}"', "Setting bins is given in a form"),
        (b'# bins=4\n{"bins": 5}', 'line 1 Unexpected "#".*Comments are written //'),
        (b'% a\n{"bins": 5}', "Comments are written //"),
        (b'; a\n{"bins": 5}', "Comments are written //"),
        (b'<!-- a -->\n{"bins": 5}', "Comments are written //"),
        (rb'{"trajectory_file": "C:\data\k.npy"}', "a backslash stands alone"),
        (b'{"bins": [' + b"1," * 500_000 + b"]}", "over 16384 characters may have no comments or trailing commas"),
        (b'{"bins": ' + b"[" * 5000, "nested too deep"),
        (b'{"bins": ' + b"[" * 500_000, "nested too deep"),
        (b'Saved today\n{"parameters": {"bins": 5}}', "Setting bins is given in a form"),
        (b'[{"bins": 5}]', "must have the form"),
        (b'{"bins": {"value": 5}}', "Setting bins is given a JSON object"),
        (b'{"tick_ms": "2,5"}', "Setting tick_ms cannot be"),
    ],
    ids=lambda value: str(value[:40]),
)
def test_any_other_form_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        sent(text)


def test_what_is_not_used_is_said():
    assert sent(b'{"bins": 5, "coilHeater": 1}') == (Settings(bins=5), ["settings_ignored"])
    assert sent(b'{"bins": 4, "bins": 5}') == (Settings(bins=5), ["settings_ignored"])
    assert sent(JSON.encode(), place=3) == (Settings(), ["settings_ignored"])
    assert sent(b'{"device": "Sola", "parameters": {"bins": 5}}') == (Settings(bins=5), ["settings_ignored"])
    for misplaced in ('<configuration bins="5"/>', "<configuration>bins=5</configuration>", "<a><bins>5</bins></a>"):
        assert sent(misplaced.encode()) == (Settings(), ["settings_ignored"])


@pytest.mark.parametrize("text", [b"INFO motion: none", b"Motion: the patient moved\nDevice: MAGNETOM"])
def test_a_peers_log_is_passed_over(text):
    assert sent(text) == (Settings(), [])


def test_a_comment_sign_within_a_string_stays(tmp_path):
    (tmp_path / "settings").write_text(r'{"trajectory_file": "//server/#1,}\"/*.npy"}')
    assert settings_from_file(tmp_path / "settings", Settings()).trajectory_file == '//server/#1,}"/*.npy'


def test_a_files_unknown_key_is_an_error(tmp_path):
    (tmp_path / "settings").write_text('{"binz": 5}')
    with pytest.raises(InputError, match="Did you mean bins"):
        settings_from_file(tmp_path / "settings", Settings())
