import pytest

from gadgets.export.destination import Destination
from nrmc_core.errors import InputError

NAMES = ("image", "table", "summary")


def publish(destination, text, names=NAMES):
    with destination.publishing() as scratch:
        for name in names:
            (scratch / name).write_text(text)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_checking_creates_nothing(tmp_path):
    Destination(tmp_path / "new" / "folder", NAMES).check()
    assert contents(tmp_path) == {}


def test_earlier_results_are_kept_unless_asked(tmp_path):
    publish(Destination(tmp_path, NAMES), "old", ["table"])
    with pytest.raises(InputError, match=r"already holds table.*--overwrite"):
        Destination(tmp_path, NAMES).check()
    with pytest.raises(InputError, match="already holds"):
        publish(Destination(tmp_path, NAMES), "new")
    assert contents(tmp_path) == {"table": "old"}


def test_overwriting_removes_stale_results_and_nothing_else(tmp_path):
    (tmp_path / "notes").write_text("mine")
    publish(Destination(tmp_path, NAMES), "old")
    publish(Destination(tmp_path, NAMES, overwrite=True), "new", ["image", "summary"])
    assert contents(tmp_path) == {"notes": "mine", "image": "new", "summary": "new"}


def test_a_failure_while_writing_leaves_the_earlier_results_whole(tmp_path):
    publish(Destination(tmp_path, NAMES), "old")
    with pytest.raises(FileNotFoundError):
        publish(Destination(tmp_path, NAMES, overwrite=True), "new", ["image", "no/such/folder"])
    assert contents(tmp_path) == dict.fromkeys(NAMES, "old")


@pytest.mark.parametrize("folder", ["file", "file/below"])
def test_a_file_in_the_way_of_the_folder_is_refused(tmp_path, folder):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write in"):
        Destination(tmp_path / folder, NAMES).check()


def test_a_folder_in_the_way_of_a_file_is_refused(tmp_path):
    (tmp_path / "image").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        Destination(tmp_path, NAMES, overwrite=True).check()
