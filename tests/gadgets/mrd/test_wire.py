import io
import struct
from itertools import cycle

import ismrmrd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from wire_peers import CAPTURES, joined, parse

from gadgets.mrd.acquisition import HEAD_DTYPE, Acquisition, flag_mask
from gadgets.mrd.limits import Limits
from gadgets.mrd.wire import CLOSE, Kind, WireError, acquisition_message, image_message, read_messages, text_message
from gadgets.transports.dialect import Dialect

IDS = {
    "client_to_server": [2, 3, 1008, 1026, *[1008] * 5, 4],
    "server_to_external": [2, 3, 1008, 1026, *[1008] * 5, 4],
    "pyclient_to_server": [1, 3, 5, 1026, *[1008] * 6, 4],
    "tiny_stream": [3, 1008, 1026, *[1008] * 5, 4],
    "external_to_server": [1022, 4],
    "server_to_client": [1022, 4],
}
SMALL = Limits(text_bytes=4096, message_bytes=8192)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def capture(name):
    return (CAPTURES / f"{name}.bin").read_bytes()


def outcome(data, pieces=(2**20,), limits=SMALL):
    """The messages, the error if any, and the most bytes ever asked for, when `data` comes in such pieces."""
    source, sizes, asked, messages = io.BytesIO(data), cycle(pieces), [0], []

    def read(count):
        asked.append(count)
        return source.read(min(count, next(sizes)))

    try:
        messages.extend(read_messages(read, limits))
    except WireError as error:
        return messages, str(error), max(asked)
    return messages, None, max(asked)


def readout(samples, coils, columns):
    head = np.zeros(1, HEAD_DTYPE)[0]
    head["number_of_samples"], head["active_channels"], head["trajectory_dimensions"] = samples, coils, columns
    numbers = np.random.default_rng(0).random
    return Acquisition(head, numbers((samples, columns), np.float32), numbers((coils, samples), np.float32) * 1j)


@pytest.mark.parametrize("piece", [1, 2**20])
@pytest.mark.parametrize("name", IDS)
def test_captures_parse_and_are_written_back_unchanged(name, piece):
    messages, error, _ = outcome(capture(name), [piece])
    assert ([each.kind for each in messages], error) == (IDS[name], None)
    assert joined(messages) == capture(name)


@pytest.mark.parametrize("name", list(IDS)[:4])
def test_captured_readouts_hold_the_known_pattern(name):
    noise, *rest = (each for each in parse(capture(name)) if each.kind is Kind.ACQUISITION)
    assert noise.acquisition().trajectory.shape == (16, 0)
    for i, message in enumerate(rest, start=1):
        found, s = message.acquisition(), np.arange(16)
        np.testing.assert_array_equal(found.data, 100 * i + s + np.array([[1j], [2j]]))
        np.testing.assert_allclose(found.trajectory, np.outer(s / 32, [1, -0.5, i / 8]))
        assert (found.head["acquisition_time_stamp"], found.kept) == (1000 + 2 * i, slice(2, 15))
        assert acquisition_message(found) == message


@pytest.mark.parametrize("name", list(IDS)[4:])
def test_captured_images_hold_the_known_pattern(name):
    image = parse(capture(name))[0].image()
    np.testing.assert_array_equal(image.data, np.arange(192, dtype=np.float32).reshape(1, 4, 6, 8), strict=True)
    assert (image.image_series_index, len(image.meta)) == (1, 5)


def test_images_are_written_as_the_ismrmrd_package_writes_them():
    image = ismrmrd.Image.from_array(np.arange(24, dtype=np.uint16).reshape(2, 3, 4), transpose=False)
    image.meta = ismrmrd.Meta({"ImageComment": "cœur"})
    expected = io.BytesIO()
    ours = image_message(image)
    image.serialize_into(expected.write)
    assert ours.fixed + ours.body == expected.getvalue()
    assert ours.image().meta == image.meta


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("server_to_external", b"\x08\0\x08\0\0\0\0\0\0\0nrmc: no"),
        ("client_to_server", b"\x05\0\x0f\0\0\0ERROR nrmc: no\n"),
        ("pyclient_to_server", b"\x05\0\x0f\0\0\0ERROR nrmc: no\0"),
    ],
)
def test_each_captured_peer_gets_errors_in_its_own_terms(name, expected):
    assert bytes(Dialect.of(*parse(capture(name))[:2]).error("no")) == expected


def test_a_cut_at_any_byte_gives_the_whole_messages_before_it():
    data = capture("pyclient_to_server")
    whole = parse(data)
    ends = np.cumsum([len(bytes(each)) for each in whole])
    for cut in range(len(data)):
        messages, error, _ = outcome(data[:cut])
        assert messages == whole[: np.searchsorted(ends, cut, side="right")]
        assert f"ended at byte {cut}," in error


def claimed_readout(samples, coils, columns):
    head = readout(0, 0, 0).head
    head["number_of_samples"], head["active_channels"], head["trajectory_dimensions"] = samples, coils, columns
    return b"\xf0\x03" + head.tobytes()


@pytest.mark.parametrize(
    "data",
    [
        *(struct.pack("<HI", kind, 2**32 - 1) for kind in (2, 3, 5)),
        struct.pack("<HQQQ", 6, 0, 0, 2**64 - 1),
        struct.pack("<HQQ", 7, 0, 2**63),
        struct.pack("<HQ", 8, 2**40),
        claimed_readout(1, 257, 3),
        claimed_readout(65535, 1, 65535),
        struct.pack("<H", 1026) + bytes(ismrmrd.WaveformHeader(number_of_samples=65535, channels=65535)),
        struct.pack("<H", 1022)
        + bytes(ismrmrd.ImageHeader(data_type=5, matrix_size=(9999,) * 3, channels=1))
        + bytes(8),
        struct.pack("<H", 1022) + bytes(ismrmrd.ImageHeader(data_type=5)) + struct.pack("<Q", 2**62),
    ],
    ids=range(11),
)
def test_sizes_are_refused_before_their_bytes_are_asked_for(data):
    _, error, asked = outcome(data, limits=Limits())
    assert "over the limit" in error
    assert asked <= len(data)


@pytest.mark.parametrize("flag", [ismrmrd.ACQ_COMPRESSION1, ismrmrd.ACQ_COMPRESSION2])
def test_a_compressed_readout_is_not_taken_for_samples(flag):
    sent = readout(4, 2, 3)
    sent.head["flags"] = flag_mask(flag)
    messages, error, _ = outcome(joined([acquisition_message(sent), CLOSE]))
    assert not messages
    assert "without compression" in error


texts = st.builds(text_message, st.sampled_from([Kind(n) for n in (1, 2, 3, 5, 8)]), st.binary(max_size=40))
readouts = st.builds(readout, st.integers(0, 9), st.integers(0, 3), st.integers(0, 5))
pieces = st.lists(st.integers(1, 700), min_size=1, max_size=4)


@seeded
@given(st.lists(texts | readouts.map(acquisition_message), max_size=5), pieces, st.binary(max_size=4))
def test_what_is_written_is_read_however_it_is_divided(messages, pieces, after_close):
    assert outcome(joined([*messages, CLOSE]) + after_close, pieces)[:2] == ([*messages, CLOSE], None)


@seeded
@given(readouts)
def test_readouts_of_any_shape_agree_with_the_ismrmrd_package(sent):
    message = parse(joined([acquisition_message(sent), CLOSE]))[0]
    theirs = ismrmrd.Acquisition.deserialize_from(io.BytesIO(message.fixed + message.body).read)
    for data, trajectory in (theirs.data, theirs.traj), (message.acquisition().data, message.acquisition().trajectory):
        np.testing.assert_array_equal(data, sent.data)
        np.testing.assert_array_equal(trajectory, sent.trajectory)


@settings(seeded, max_examples=200)
@given(st.sampled_from(list(IDS)), st.integers(0, 9), st.integers(0, 180), st.binary(min_size=1, max_size=40), pieces)
def test_damage_gives_messages_or_a_wire_error_within_the_limits(name, number, offset, damage, pieces):
    data = bytearray(capture(name))
    start = len(joined(parse(data)[: number % len(IDS[name])])) + offset  # Sizes lie near a message's start.
    data[start : start + len(damage)] = damage
    messages, error, asked = outcome(data, pieces)
    assert (messages, error) == outcome(data)[:2]
    assert asked <= SMALL.message_bytes
    assert data.startswith(joined(messages))
    assert (error is None) == (messages[-1:] == [CLOSE])
    for message in messages:
        if message.kind is Kind.ACQUISITION:
            assert acquisition_message(message.acquisition()) == message
