"""What the server tells its peer, and when it believes that the images have arrived."""

import pytest
from wire_peers import CLOSE, OPENINGS, READOUTS, WHOLE, connect, serving, talk, undelivered, wait_until

from gadgets.mrd.wire import Kind, text_message
from gadgets.transports import peer


def test_images_that_nobody_reads_are_kept_even_by_a_spool_that_keeps_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(peer, "_RECEIPT_S", 0.2)
    with serving(tmp_path, cap_bytes=0) as address, connect(address, WHOLE):
        assert wait_until(lambda: undelivered(tmp_path, "summary.json"))


def test_images_that_were_read_are_not(tmp_path):
    with serving(tmp_path, cap_bytes=0) as address:
        talk(address, WHOLE)
    assert not undelivered(tmp_path, "summary.json")


@pytest.mark.parametrize(("dialect", "ending"), [("client", b"\n"), ("fire", b"\0"), ("link", None)])
def test_a_peer_that_can_take_text_is_told_of_a_mistyped_setting_and_of_a_spool_that_fails(tmp_path, dialect, ending):
    (tmp_path / "file").touch()
    typo = text_message(Kind.TEXT, b'{"parameters": {"iteratons": 3}}')
    with serving(tmp_path / "file" / "spool") as address:
        replies = talk(address, [*OPENINGS[dialect], typo, *READOUTS, CLOSE])
    texts = [each.body for each in replies if each.kind in (Kind.TEXT, Kind.ERROR)]
    assert all(b"WARNING nrmc: " in text and text.endswith(ending) for text in texts)
    told = [any(words in text for text in texts) for words in (b"iteratons", b"Cannot write to the spool")]
    assert told == [ending is not None] * 2
