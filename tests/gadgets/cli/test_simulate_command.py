import numpy as np
import pytest

from gadgets.cli.app import main
from gadgets.export.simulation import read_truth
from gadgets.transports.file import open_scan
from nrmc_core.errors import InputError


def test_flags_reach_the_scan_and_its_truth(tmp_path):
    path = tmp_path / "held breath é.h5"
    command = ["simulate", str(path), "--size", "tiny", "--still", "--beats", "6", "--coils", "2"]
    assert main(command) == 0
    np.testing.assert_array_equal(read_truth(path).shifts_mm, np.zeros((6, 3)))
    with open_scan(path) as (_, acquisitions):
        assert {len(acquisition.data) for acquisition in acquisitions} == {2}
    assert main(command) == 2


def test_flaws_come_with_an_oblique_slab(tmp_path):
    command = ["simulate", str(tmp_path / "scan.h5"), "--size", "tiny", "--flaws", "--beats", "2", "--coils", "1"]
    assert main(command) == 0
    with open_scan(tmp_path / "scan.h5") as (_, acquisitions):
        tilt_degrees = np.degrees(np.arccos(abs(list(acquisitions)[-1].head["slice_dir"]).max()))
    assert 15 < tilt_degrees < 45  # Beyond that, a report would show the body on its side.


@pytest.mark.parametrize("arguments", [["a.h5", "--size", "huge"], ["a.h5", "--coils", "0"], ["."]])
def test_bad_arguments_write_nothing(tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", *arguments]) == 2
    assert not any(tmp_path.iterdir())


def test_a_truth_of_another_version_is_refused(tmp_path):
    np.savez(tmp_path / "scan.truth.npz", format_version=2)
    with pytest.raises(InputError, match="Simulate it again"):
        read_truth(tmp_path / "scan.h5")
