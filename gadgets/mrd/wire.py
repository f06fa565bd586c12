"""Encode and decode the messages of the MRD streaming protocol.

A message is a uint16 ID, a part whose size is fixed for that ID, and a body whose size the fixed part gives.
"""

import ctypes
import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import get_hdf5type

from gadgets.mrd.acquisition import COMPRESSED, HEAD_DTYPE, Acquisition
from gadgets.mrd.foreign import MRD_V2, MRD_V2_MAGIC
from gadgets.mrd.limits import LimitError, Limits, require_within
from gadgets.mrd.text import is_wide
from gadgets.mrd.waveform import WAVEFORM_HEAD_DTYPE, Waveform
from nrmc_core.errors import InputError


class WireError(InputError):
    """The stream cannot be read any further. All the messages before this point were whole."""


class WireLimitError(WireError, LimitError):
    """The next message would pass a limit."""


class Kind(IntEnum):
    """The message IDs of the protocol."""

    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026


_CONFIG_NAME_BYTES = 1024
_ZERO_COUNT_REMEDY = (
    "The readout before it has 0 as its number_of_samples or active_channels. If it has data, set those."
)
_TEXT_LAYOUTS = {
    **dict.fromkeys((Kind.CONFIG_TEXT, Kind.HEADER, Kind.TEXT), struct.Struct("<I")),
    Kind.QUERY: struct.Struct("<QQQ"),
    Kind.RESPONSE: struct.Struct("<QQ"),
    Kind.ERROR: struct.Struct("<Q"),
}
"""The fixed part of each message that carries text. Its last number is the length of the text."""
_ATTRIBUTES_LENGTH = struct.Struct("<Q")
"""The length of an image's attributes, which follows the image's header."""
_FIXED_BYTES = {
    **{kind: layout.size for kind, layout in _TEXT_LAYOUTS.items()},
    Kind.CONFIG_NAME: 0,
    Kind.CLOSE: 0,
    Kind.ACQUISITION: HEAD_DTYPE.itemsize,
    Kind.IMAGE: ctypes.sizeof(ismrmrd.ImageHeader) + _ATTRIBUTES_LENGTH.size,
    Kind.WAVEFORM: ctypes.sizeof(ismrmrd.WaveformHeader),
}


@dataclass(frozen=True, slots=True, repr=False)
class Message:
    """One message: `bytes(message)` is exactly what travels. It has no repr, as a header may name the patient."""

    kind: Kind
    fixed: bytes = b""
    body: bytes = b""

    def __bytes__(self) -> bytes:
        return b"".join((self.kind.to_bytes(2, "little"), self.fixed, self.body))

    @property
    def text(self) -> bytes:
        """The body up to its first NUL, which only some writers add. UTF-16 text contains NULs, and is given whole."""
        return self.body if is_wide(self.body) else self.body.partition(b"\0")[0]

    def acquisition(self) -> Acquisition:
        """Decode a readout. Its arrays are read-only views of the message."""
        head, floats = np.frombuffer(self.fixed, HEAD_DTYPE)[0], np.frombuffer(self.body, "<f4")
        split = int(head["number_of_samples"]) * int(head["trajectory_dimensions"])
        return Acquisition.from_flat(head, floats[:split], floats[split:])

    def waveform(self) -> Waveform:
        """Decode a waveform packet. Its arrays are read-only views of the message."""
        return Waveform.from_flat(np.frombuffer(self.fixed, WAVEFORM_HEAD_DTYPE)[0], np.frombuffer(self.body, "<u4"))

    def image(self) -> ismrmrd.Image:
        """Decode an image. Raises WireError if its attributes or data type are not valid."""
        head, length = _image_head(self.fixed)
        attributes = self.body[:length].rstrip(b"\0").decode(errors="replace")
        head.attribute_string_len = len(attributes)
        try:
            image = ismrmrd.Image(head, attributes)
        except (SyntaxError, ValueError, AssertionError, AttributeError):
            raise WireError("An image's attributes are not MRD meta XML.") from None
        image.data[:] = np.frombuffer(self.body, _pixel_type(head), offset=length).reshape(image.data.shape)
        return image


CLOSE = Message(Kind.CLOSE)


def text_message(kind: Kind, text: bytes, *numbers: int) -> Message:
    """Make a message that carries text. `numbers` are the fields before the length in a query or a response."""
    if kind is not Kind.CONFIG_NAME:
        return Message(kind, _TEXT_LAYOUTS[kind].pack(*numbers, len(text)), text)
    if len(text) >= _CONFIG_NAME_BYTES:
        raise InputError(f"A config name holds at most {_CONFIG_NAME_BYTES - 1} bytes.")
    return Message(kind, body=text.ljust(_CONFIG_NAME_BYTES, b"\0"))


def response_message(query: Message, text: bytes) -> Message:
    """Make the answer to a `query`, which repeats the query's ID."""
    return text_message(Kind.RESPONSE, text, _TEXT_LAYOUTS[Kind.QUERY].unpack(query.fixed)[1])


def acquisition_message(acquisition: Acquisition) -> Message:
    trajectory, data = np.asarray(acquisition.trajectory, "<f4"), np.asarray(acquisition.data, "<c8")
    return Message(Kind.ACQUISITION, acquisition.head.tobytes(), trajectory.tobytes() + data.tobytes())


def waveform_message(waveform: Waveform) -> Message:
    return Message(Kind.WAVEFORM, waveform.head.tobytes(), np.asarray(waveform.data, "<u4").tobytes())


def image_message(image: ismrmrd.Image) -> Message:
    attributes = image.attribute_string.encode()
    head = image.getHead()
    head.attribute_string_len = len(attributes)
    return Message(
        Kind.IMAGE, bytes(head) + _ATTRIBUTES_LENGTH.pack(len(attributes)), attributes + image.data.tobytes()
    )


def read_messages(read: Callable[[int], bytes], limits: Limits) -> Iterator[Message]:
    """Yield whole messages up to and including the close message. Any other end of the stream raises WireError.

    `read(n)` must return between 1 and n bytes, or none at the end. It is never asked for more than the `limits` allow.
    """
    position = readouts = 0
    uncounted = False

    def take(count: int, what: str) -> bytes:
        nonlocal position
        if position + count > limits.scan_bytes:
            raise WireLimitError(f"The scan is larger than the limit of {limits.scan_bytes:.0f} bytes.")
        data = read(count) if count else b""
        if len(data) < count:
            gathered = bytearray(data)
            while data and len(gathered) < count:
                gathered += (data := read(count - len(gathered)))
            if len(gathered) < count:
                raise WireError(f"The stream ended at byte {position + len(gathered)}, {what}.")
            data = bytes(gathered)
        position += count
        return data

    while True:
        opening = take(2, "without a close message")
        if position == 2 and MRD_V2_MAGIC.startswith(opening):
            raise WireError(f"The stream {MRD_V2}.")
        number = int.from_bytes(opening, "little")
        if number not in _FIXED_BYTES:
            # Messages carry no overall length, so there is no skipping one.
            remedy = _ZERO_COUNT_REMEDY if uncounted else "Send ISMRMRD v1 raw data."
            raise WireError(f"Unknown message id {number} at byte {position - 2}. {remedy}")
        kind = Kind(number)
        inside = f"inside a message ({kind.name.lower()})"
        fixed = take(_FIXED_BYTES[kind], inside)
        readouts += kind is Kind.ACQUISITION
        try:
            require_within(readouts, limits.readouts, "The scan has {} readouts or more")
            size = _body_bytes(kind, fixed, limits)
        except LimitError as error:
            raise WireLimitError(str(error)) from None
        uncounted = kind is Kind.ACQUISITION and not size
        yield Message(kind, fixed, take(size, inside))
        if kind is Kind.CLOSE:
            return


def _image_head(fixed: bytes) -> tuple[ismrmrd.ImageHeader, int]:
    """Return an image's header, and the length of its attributes in bytes."""
    (length,) = _ATTRIBUTES_LENGTH.unpack(fixed[-_ATTRIBUTES_LENGTH.size :])
    return ismrmrd.ImageHeader.from_buffer_copy(fixed), length


def _pixel_type(head: ismrmrd.ImageHeader) -> np.dtype[Any]:
    try:
        # Not the image's own type, whose integers the library makes 64 bits wide.
        stored = get_hdf5type(head.data_type)
    except TypeError:
        raise WireError(f"An image has the unknown data type {head.data_type}.") from None
    return np.dtype(f"<c{stored.itemsize}") if stored.names else stored


def _body_bytes(kind: Kind, fixed: bytes, limits: Limits) -> int:
    """Return the size of the body that follows this `fixed` part. Raises LimitError if that is too large."""
    limit = limits.message_bytes
    if kind is Kind.ACQUISITION:
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(fixed)
        if head.flags & COMPRESSED:  # Its body has another length, and would be taken for samples.
            raise WireError("A readout is compressed (flag 53 or 54). Send the scan without compression.")
        return limits.check_readout(head.number_of_samples, head.active_channels, head.trajectory_dimensions)
    if kind is Kind.WAVEFORM:
        head = ismrmrd.WaveformHeader.from_buffer_copy(fixed)
        size = 4 * head.number_of_samples * head.channels
    elif kind is Kind.IMAGE:
        head, length = _image_head(fixed)
        size = length + math.prod(head.matrix_size) * head.channels * _pixel_type(head).itemsize
    elif kind in _TEXT_LAYOUTS:
        size, limit = _TEXT_LAYOUTS[kind].unpack(fixed)[-1], limits.text_bytes
    else:
        return _CONFIG_NAME_BYTES if kind is Kind.CONFIG_NAME else 0
    require_within(size, limit, f"A message ({kind.name.lower()}) claims {{}} bytes")
    return int(size)
