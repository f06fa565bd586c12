"""Past a limit, `recon` and `inspect` give status 2 and one line, and have allocated next to nothing."""

import io
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
from input_forms import Form, plain_scan
from ismrmrd.hdf5 import acquisition_dtype
from wire_peers import OPENINGS, READOUTS, joined

from gadgets.cli.app import main
from gadgets.mrd.limits import Limits
from gadgets.mrd.wire import CLOSE, Kind, Message, WireError, read_messages

SCAN = plain_scan()
HUGE = (10**5, 10**4, 3)


@pytest.fixture
def refused(tmp_path, capsys):
    def check(scan, words, *flags):
        for command in (["inspect"], ["recon", "-o", str(tmp_path / "out")]):
            assert main([*command, str(scan), *flags]) == 2
            out, err = capsys.readouterr()
            (line,) = (line for line in err.splitlines() if " INFO " not in line)
            assert not out
            assert words in line
            assert "limit" in line
        tracemalloc.start()  # Now that the libraries are loaded.
        try:
            main(["inspect", str(scan), *flags])
            assert tracemalloc.get_traced_memory()[1] < 50e6
        finally:
            tracemalloc.stop()

    return check


@pytest.fixture
def scan(tmp_path):
    return Form.of(SCAN).write(tmp_path / "scan.h5")


@pytest.mark.parametrize(
    ("name", "declared", "words"),
    [
        ("data", {"shape": (10**12,), "dtype": acquisition_dtype, "chunks": (1,)}, "1000000000000 readouts"),
        ("data", {"shape": (10**6,), "dtype": acquisition_dtype, "chunks": (10**6,)}, "in pieces of"),
        ("xml", {"shape": (10**10,), "dtype": h5py.string_dtype(), "chunks": (1,)}, "XML header of"),
        ("xml", {"shape": (1,), "dtype": "S2000000000"}, "XML header of"),
        ("xml", {"data": [b" " * 60_000_000], "dtype": h5py.string_dtype()}, "60000000 bytes"),
    ],
)
def test_what_a_data_set_declares(scan, refused, name, declared, words):
    with h5py.File(scan, "a") as file:
        del file["dataset"][name]
        file["dataset"].create_dataset(name, **declared)
    refused(scan, words)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda form: form.add_to_header("ismrmrdHeader", "<a>" * 500_000 + "</a>" * 500_000), "nested deeper"),
        (lambda form: form.add_to_header("ismrmrdHeader", "<a/>" * 100_000), "100000 elements"),
        (lambda form: form.resize("matrixSize", (4096,) * 3, 1), "recon matrix is 4096 x 4096 x 4096"),
        (lambda form: form.resize("matrixSize", (5000, 2, 2)), "encoded matrix"),
        (lambda form: setattr(form.imaging[3][0], "data", np.ones((257, 26), np.complex64)), "257 coils"),
    ],
)
def test_a_header_or_a_readout(tmp_path, refused, change, words):
    change(form := Form.of(SCAN))
    refused(form.write(tmp_path / "scan.h5"), words)


def test_readouts_that_were_never_written(scan, refused):
    with h5py.File(scan, "a") as file:
        file["dataset/data"].resize((10**6,))
    refused(scan, "that it does not hold")


def test_a_grid_from_the_settings(scan, refused):
    refused(scan, "With these settings, the recon matrix", "--set", "recon_matrix=900,900,900")


def test_a_readout_in_a_stream_file(tmp_path, refused):
    head = READOUTS[0].acquisition().head.copy()
    head["active_channels"] = 60000
    messages = [*OPENINGS["client"], *READOUTS[:60], Message(Kind.ACQUISITION, head.tobytes())]
    (tmp_path / "scan.mrd").write_bytes(joined(messages))
    refused(tmp_path / "scan.mrd", "60000 coils")


def test_the_count_of_readouts_on_the_wire():
    with pytest.raises(WireError, match="4 readouts or more, over the limit of 3"):
        list(read_messages(io.BytesIO(joined([*READOUTS, CLOSE])).read, Limits(readouts=3)))


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".cfl"])
def test_a_small_trajectory_file_that_declares_much(scan, refused, tmp_path, suffix):
    path, header = tmp_path / f"cones{suffix}", io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": HUGE})
    if suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("imaging.npy", header.getvalue())
    elif suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("imaging", HUGE, "f4", compression="gzip")
    else:
        path.write_bytes(header.getvalue())
        path.with_suffix(".hdr").write_text("# Dimensions\n3 10000 100000\n")
    refused(scan, path.name, "--set", f"trajectory_file={path}")


def test_a_settings_file(scan, refused, tmp_path):
    (tmp_path / "chain.xml").write_text(f"<configuration>{' ' * 2**20}</configuration>")
    refused(scan, "1 MiB", "--config", str(tmp_path / "chain.xml"))
