import errno
import os

import pytest
from input_forms import warning_codes
from wire_peers import GRID, WHOLE, assert_same_image, errors, final_image, joined, serving, talk, undelivered

from gadgets.transports import keeper
from gadgets.transports.spool import Spool
from gadgets.transports.spool_file import SpoolFile
from nrmc_core.runtime.journal import Journal


def spooled(spool, name, size, finished):
    journal = Journal()
    file = SpoolFile(spool, f"2030Z-{name}", journal)
    for _ in range(size // 100):
        file.write(bytes(100))
    file.close()
    if finished:
        file.mark_finished()
    return warning_codes(journal)


def sizes(folder):
    return {path.name.removeprefix("2030Z-"): path.stat().st_size for path in folder.iterdir()}


def test_the_cap_removes_the_oldest_finished_scans_and_never_an_only_copy(tmp_path):
    spool = Spool(tmp_path, cap_bytes=1000)
    assert not spooled(spool, "a", 300, finished=False)
    assert not spooled(spool, "b", 300, finished=True)
    os.utime(tmp_path / "2030Z-b.finished.mrd", (0, 0))
    assert not spooled(spool, "c", 300, finished=True)
    assert not spooled(spool, "d", 300, finished=False)
    assert sizes(tmp_path) == {"a.mrd": 300, "c.finished.mrd": 300, "d.mrd": 300}
    assert spooled(Spool(tmp_path, cap_bytes=1000), "e", 900, finished=False) == ["spool_failed"]
    assert sizes(tmp_path) == {"a.mrd": 300, "d.mrd": 300, "e.mrd": 400}


def test_results_count_toward_the_cap_and_only_delivered_ones_are_removed(tmp_path):
    spool = Spool(tmp_path, cap_bytes=1000)
    for age, (name, delivered) in enumerate([("a", False), ("b", True), ("c", True)]):
        folder = spool.create_results_folder(f"2030Z-{name}", delivered)
        (folder / "report.html").write_bytes(bytes(400))
        os.utime(folder, (age, age))
        spool.trim()
    assert set(sizes(tmp_path)) == {"a.results", "c.finished.results"}
    assert not spooled(spool, "d", 500, finished=False)
    assert set(sizes(tmp_path)) == {"a.results", "d.mrd"}


def test_the_server_ends_a_scan_under_the_cap(tmp_path):
    cap_bytes = len(joined(WHOLE)) + 2000  # Room for the raw data, but not for the results too.
    with serving(tmp_path, cap_bytes=cap_bytes) as address:
        assert not errors(talk(address, WHOLE))
    assert sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) <= cap_bytes


@pytest.fixture
def disk_of(monkeypatch, tmp_path):
    """Make writes fail once `tmp_path` holds so many bytes."""
    write = os.write

    def limit(capacity):
        def limited(descriptor, data):
            free = capacity - sum(sizes(tmp_path).values())
            if free <= 0:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return write(descriptor, data[:free])

        monkeypatch.setattr(os, "write", limited)

    return limit


def test_a_full_disk_is_first_cleared_of_finished_scans(tmp_path, disk_of):
    disk_of(450)
    spooled(Spool(tmp_path), "a", 300, finished=True)
    assert not spooled(Spool(tmp_path), "b", 300, finished=False)
    assert sizes(tmp_path) == {"b.mrd": 300}


def test_a_full_disk_warns_and_the_scan_goes_on(tmp_path, disk_of, caplog):
    disk_of(20_000)
    with serving(tmp_path) as address:
        replies = talk(address, WHOLE)
    assert (final_image(replies).shape, errors(replies)) == (GRID.shape, "")
    assert caplog.text.count("No space left") == 1
    (path,) = tmp_path.glob("*.mrd")
    assert joined(WHOLE[:2]) == path.read_bytes()[: len(joined(WHOLE[:2]))]


def test_an_unusable_folder_warns_and_a_cap_of_zero_does_not(tmp_path, caplog):
    with serving(tmp_path / "off", cap_bytes=0) as address:
        expected = final_image(talk(address, WHOLE))
    assert "spool" not in " ".join(caplog.messages)
    assert not (tmp_path / "off").exists()
    (tmp_path / "file").touch()
    with serving(tmp_path / "file") as address:
        assert_same_image(final_image(talk(address, WHOLE)), expected)
    assert "Cannot write to the spool" in caplog.text


@pytest.mark.parametrize(
    ("cap_bytes", "sentence"),
    [
        (200, "The raw data are in the spool as a.mrd."),
        (150, "Only the start of the raw data is in the spool as a.mrd."),
        (50, "The raw data are not kept."),
    ],
)
def test_a_file_says_how_much_of_the_scan_it_holds(tmp_path, cap_bytes, sentence):
    file = SpoolFile(Spool(tmp_path, cap_bytes), "a", Journal())
    file.write(bytes(100))
    file.write(bytes(100))
    file.close()
    assert file.whereabouts == sentence


@pytest.mark.parametrize(("fits_beside", "kept"), [(1, 1), (-1, 0)], ids=["room is made", "no room is enough"])
def test_a_full_disk_is_cleared_for_the_only_copy_of_a_result(tmp_path, monkeypatch, caplog, fits_beside, kept):
    def write_results(folder, *_, **__):
        if len(list(tmp_path.glob("2030Z-*"))) > fits_beside:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        (folder / "summary.json").touch()

    monkeypatch.setattr(keeper, "write_results", write_results)
    for name in "abc":
        spooled(Spool(tmp_path), name, 100, finished=True)
    with serving(tmp_path) as address:
        talk(address, WHOLE, half_close=True)
    assert len(undelivered(tmp_path, "summary.json")) == len(list(tmp_path.glob("2030Z-*"))) == kept
    assert ("could not be kept" in caplog.text) == (not kept)
