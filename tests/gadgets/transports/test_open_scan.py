import h5py
import ismrmrd
import numpy as np
import pytest
from input_forms import plain_scan

from gadgets.mrd.acquisition import HEAD_DTYPE
from gadgets.mrd.scan_writer import scan_to_mrd, write_scan
from gadgets.transports.file import open_scan
from nrmc_core.errors import InputError

SCAN = plain_scan(beats=30)  # More readouts than one block holds.


@pytest.fixture
def path(tmp_path):
    write_scan(tmp_path / "cœur 1.h5", SCAN)
    return tmp_path / "cœur 1.h5"


def assert_holds_the_scan(path):
    xml, expected = scan_to_mrd(SCAN)
    with open_scan(path) as (header, acquisitions):
        assert header.xml == xml
        for found, truth in zip(acquisitions, expected, strict=True):
            assert found.head.tobytes() == truth.head.tobytes()
            assert np.array_equal(found.data, truth.data)
            assert np.array_equal(found.trajectory, truth.trajectory)


def test_read_only_file_round_trips(path):
    path.chmod(0o400)
    assert_holds_the_scan(path)


def test_the_ismrmrd_package_reads_what_is_written(path):
    last = list(scan_to_mrd(SCAN)[1])[-1]
    with ismrmrd.Dataset(str(path), create_if_needed=False) as dataset:
        header = ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header())
        found = dataset.read_acquisition(dataset.number_of_acquisitions() - 1)
    assert [encoding.encodedSpace.matrixSize.z for encoding in header.encoding] == [16, 8]
    assert found.is_flag_set(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
    assert found.is_flag_set(ismrmrd.ACQ_IS_NAVIGATION_DATA)
    assert bytes(found.getHead()) == last.head.tobytes()
    np.testing.assert_array_equal(found.data, last.data)
    np.testing.assert_array_equal(found.traj, last.trajectory)


def test_aligned_headers_in_a_group_of_another_name(path):
    aligned = np.dtype([(name, HEAD_DTYPE[name]) for name in HEAD_DTYPE.names], align=True)
    assert (HEAD_DTYPE.itemsize, aligned.itemsize) == (340, 352)
    with h5py.File(path, "r+") as file:
        file.move("dataset", "12:30")
        records = file["12:30"].pop("data")[()]
        floats = h5py.vlen_dtype(np.float32)
        file["12:30/data"] = records.astype([("head", aligned), ("traj", floats), ("data", floats)])
    assert_holds_the_scan(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.h5", None, "No such file"),
        ("", None, "directory"),
        ("empty.h5", b"", "is empty"),
        ("notes.h5", b"some text", "not an ISMRMRD HDF5"),
        ("meas.dat", bytes(64), "siemens_to_ismrmrd"),
        ("opens like a stream.DAT", b"\x03\0\x01\0" + bytes(64), "siemens_to_ismrmrd"),
        ("P12345.7", bytes(64), "ge_to_ismrmrd"),
        ("scan.lab", bytes(64), "philips_to_ismrmrd"),
        ("fid", bytes(64), "bruker_to_ismrmrd"),
        ("image.nii.gz", bytes(64), "an image"),
        ("new.ndjson", b'{"yardl":{"version":1}}', "MRD v2"),
        ("new.mrd", b"yardl\x01\0\0\0", "MRD v2"),
    ],
)
def test_other_files_are_refused_by_name(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        assert_holds_the_scan(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "member", "message"),
    [("new.h5", "Mrd/$yardl_schema", "MRD v2"), ("ScanArchive_1.h5", "a", "ge_to_ismrmrd")],
)
def test_other_hdf5_files_are_refused_by_name(tmp_path, name, member, message):
    with h5py.File(tmp_path / name, "w") as file:
        file[member] = "{}"
    with pytest.raises(InputError, match=message):
        assert_holds_the_scan(tmp_path / name)


def test_truncated_file_is_refused(path):
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(InputError, match="truncated"):
        assert_holds_the_scan(path)


def test_readout_shorter_than_its_header_is_refused(path):
    with h5py.File(path, "r+") as file:
        records = file["dataset/data"][300:302]
        records["head"]["number_of_samples"] += 1
        file["dataset/data"][300:302] = records
    with pytest.raises(InputError, match=r"readout 300 states number_of_samples 27, .* holds 52 complex samples"):
        assert_holds_the_scan(path)


def test_hdf5_without_exactly_one_scan_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.move("dataset", "first")
        file.copy("first", "second")
    with pytest.raises(InputError, match="several scans"):
        assert_holds_the_scan(path)
    with h5py.File(path, "w") as file:
        file["dataset/data"] = np.zeros(3)
    with pytest.raises(InputError, match="no ISMRMRD raw data"):
        assert_holds_the_scan(path)
