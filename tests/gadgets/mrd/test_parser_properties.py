"""Whatever a header, a table or a settings text holds, it is read rightly or refused with an InputError."""

import json
import math
import tempfile
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from input_forms import Form, plain_scan
from scipy.io import savemat

from gadgets.files.settings.load import holds_settings, settings_from_text
from gadgets.ingest.grids import Grids
from gadgets.ingest.roles import Role
from gadgets.ingest.trajectories.table_file import load_tables
from gadgets.mrd.header import parse_header
from gadgets.mrd.limits import LIMITS
from nrmc_core.errors import InputError
from nrmc_core.settings import SETTINGS, Settings

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
XML = Form.of(plain_scan()).xml
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
damages = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8), st.binary(max_size=8)), min_size=1, max_size=3)
numbers = st.one_of(st.floats(), st.integers(-5, 5000), st.sampled_from(["", "1e400", "x", "٣", "9" * 5000]))
json_values = st.recursive(
    st.one_of(st.none(), st.booleans(), st.floats(), st.integers(), st.text(max_size=8)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2),
    max_leaves=4,
)


def damaged(data, damage):
    data = bytearray(data)
    for place, length, new in damage:
        start = int(place * len(data))
        data[start : start + length] = new
    return bytes(data)


def check_header(xml):
    with suppress(InputError):
        header = parse_header(xml)
        grid = Grids(header, Settings()).largest
        assert 1 < math.prod(grid.shape) <= LIMITS.voxels
        assert min(grid.shape) >= 1
        assert all(0 < fov < math.inf for fov in grid.fov_mm)
        assert all(map(math.isfinite, header.table_offset_mm))


@seeded
@given(damages)
def test_a_damaged_header(damage):
    check_header(damaged(XML, damage))


@seeded
@given(st.sampled_from(["matrixSize", "fieldOfView_mm"]), st.tuples(numbers, numbers, numbers), st.integers(0, 3))
def test_any_numbers_in_a_header(tag, values, nth):
    form = Form(XML, [], [], [])
    form.resize(tag, values, nth)
    check_header(form.xml)


@seeded
@given(st.tuples(*[st.integers(2, 400)] * 3), st.floats(-0.01, 0.01), encodings)
def test_a_nearly_whole_matrix_is_read_in_any_encoding(matrix, error, encoding):
    form = Form(XML, [], [], [])
    form.resize("matrixSize", np.add(matrix, error))
    assert parse_header(form.xml.decode().encode(encoding)).encodings[0].encoded.shape == matrix[::-1]


def saved(folder, suffix, table):
    path = Path(folder) / f"k{suffix}"
    if suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["k"] = table
    else:
        {".npy": np.save, ".npz": np.savez_compressed, ".mat": lambda to, k: savemat(to, {"k": k})}[suffix](path, table)
    return path


@seeded
@given(
    st.sampled_from([".npy", ".npz", ".h5", ".mat"]),
    st.tuples(st.integers(6, 9), st.integers(2, 9), st.integers(2, 4)),
    st.sampled_from(["<f4", ">f8", "i2", "c8"]),
    st.booleans(),
)
def test_a_table_is_read_whatever_its_format_type_and_order(suffix, shape, kind, reversed_axes):
    table = np.arange(math.prod(shape)).reshape(shape).astype(kind)
    with tempfile.TemporaryDirectory() as folder:
        found = load_tables(saved(folder, suffix, table.T if reversed_axes else table))
    np.testing.assert_array_equal(found[Role.IMAGING], table.real)


@seeded
@given(st.sampled_from([".npy", ".npz"]), st.lists(st.integers(0, 5), max_size=5), st.none() | damages)
def test_a_damaged_or_misshapen_table(suffix, shape, damage):
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        path = saved(folder, suffix, np.ones(shape))
        path.write_bytes(damaged(path.read_bytes(), damage or []))
        table = load_tables(path)[Role.IMAGING]
        assert (table.dtype, table.ndim in (3, 4), 2 <= table.shape[-1] <= 5, table.size > 0) == (
            np.float32,
            True,
            True,
            True,
        )


@seeded
@given(st.sampled_from(list(SETTINGS)), json_values, encodings, st.booleans())
def test_a_json_value_is_taken_as_python_takes_it_or_refused_by_name(name, value, encoding, wrapped):
    text = json.dumps({"parameters": {name: value}} if wrapped else {name: value}).encode(encoding)
    assert holds_settings(text)
    try:
        found = settings_from_text(text, Settings(), remote=False)
    except InputError as error:
        assert name in str(error)
    else:
        assert found == (Settings() if value in ("", None) else Settings().updated({name: value}))


@seeded
@given(
    st.sampled_from(
        [b'{"parameters": {"bins": 5}}', b'<configuration><property name="bins" value="5"/></configuration>']
    ),
    damages,
)
def test_damaged_settings(text, damage):
    with suppress(InputError):
        assert isinstance(settings_from_text(damaged(text, damage), Settings()), Settings)
