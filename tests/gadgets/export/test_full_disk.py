"""A limit on the size of files stands for a disk that fills: the same write fails, in the same library."""

import errno
import os
import resource
from contextlib import contextmanager

import pytest
from input_forms import Form, plain_scan

import nrmc
from gadgets.cli.app import main
from gadgets.mrd.scan_writer import write_scan
from nrmc_core.operators.cpu.simd import kernel

SCAN = plain_scan()
FLAGS = "--motion none --set iterations=1 --set scanner_corrections=false --dicom"


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_whichever_file_fails_the_earlier_results_stay_and_nothing_else(tmp_path):
    scan = nrmc.read_scan(Form.of(SCAN).write(tmp_path / "scan.h5"), motion="none", iterations=1, image_format="float")
    nrmc.save(made := nrmc.reconstruct(scan), tmp_path / "out", dicom=True)
    before = contents(tmp_path / "out")
    for size in sorted({len(data) - 300 for path, data in before.items() if path.parent.name == "out"}):
        with pytest.raises(OSError, match="Cannot write in"), files_up_to(size):
            nrmc.save(made, tmp_path / "out", dicom=True, overwrite=True)
        assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("writer", ["gadgets.export.results.write_images", "gadgets.export.dicom.write_dicom"])
def test_the_command_gives_one_line_and_leaves_no_folder(tmp_path, capsys, monkeypatch, writer):
    def fail(*_):
        try:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError as error:
            raise RuntimeError("closing failed") from error

    monkeypatch.setattr(writer, fail)
    assert main(["recon", Form.of(SCAN).write(tmp_path / "scan.h5"), "-o", str(tmp_path / "a/b"), *FLAGS.split()]) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith(f"error: Cannot write in {tmp_path / 'a/b'}: No space")
    assert not (tmp_path / "a").exists()


def test_a_scan_file_that_does_not_fit_is_an_ordinary_error(tmp_path):
    with pytest.raises(OSError, match="too large"), files_up_to(30_000):
        write_scan(tmp_path / "scan.h5", SCAN)


def test_a_kernel_runs_though_its_cache_cannot_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    doubled = kernel(lambda value: 2 * value)
    with files_up_to(10):
        assert doubled(21) == 42
