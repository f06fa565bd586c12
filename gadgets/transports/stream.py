"""Read a scan from its messages, on a socket or in a file. Their order is config, header, parameters, data, close."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace

from gadgets.files.settings.load import holds_settings, settings_from_name, settings_from_text
from gadgets.files.settings.parameters_json import SERVER_NOTE
from gadgets.mrd.acquisition import NOISE, Acquisition, CutOff
from gadgets.mrd.header import Header, parse_header
from gadgets.mrd.text import decode
from gadgets.mrd.waveform import WaveformQueue
from gadgets.mrd.wire import Kind, Message, WireError, text_message
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal, logger
from nrmc_core.settings import SETTINGS, Settings

CONFIG_KINDS = (Kind.CONFIG_NAME, Kind.CONFIG_TEXT)
_NOTE_OPENING = f'{{"{SERVER_NOTE}": 1,'.encode()
_MOST_PARAMETER_MESSAGES = 8
"""The most messages of settings in one scan. One is enough; the limit only bounds what is held in memory."""


def parameters_message(values: dict[str, object]) -> Message:
    """Return the JSON text message in which a scanner sends settings, straight after the header."""
    return text_message(Kind.TEXT, json.dumps({"parameters": values}).encode() + b"\0")


def server_note(settings: Settings) -> Message | None:
    """Return a message that records how the server's settings differ from the defaults, or None if they do not.

    It is added to the spool file, so that a later recovery starts from the same settings.
    """
    defaults = asdict(Settings())
    changed = {
        name: ",".join(map(str, value)) if isinstance(value, tuple) else value
        for name, value in asdict(settings).items()
        if value != defaults[name] and not SETTINGS[name].local
    }
    if not changed:
        return None
    return text_message(Kind.TEXT, _NOTE_OPENING + f' "parameters": {json.dumps(changed)}}}'.encode())


class ScanStream:
    """One scan's messages. Call `read_header`, then `read_settings` if they are wanted, and then `acquisitions`."""

    def __init__(self, messages: Iterable[Message], journal: Journal) -> None:
        self.config: Message | None = None
        self.header: Message | None = None
        self.fault: WireError | None = None
        """The error that ended the data before a close message, or None."""
        self._messages, self._journal = iter(messages), journal
        self._data = self._read_data()
        self._texts: list[bytes] = []
        self._held: list[Acquisition] = []
        self._waveforms = WaveformQueue(journal)
        self._has_begun = False

    def read_header(self) -> Header | None:
        """Read up to the header and parse it. Returns None if the stream closes without one. Raises InputError."""
        for message in self._messages:
            if message.kind is Kind.HEADER:
                self.header = message
                return replace(parse_header(message.body), waveforms=self._waveforms)
            if message.kind in CONFIG_KINDS:
                if self.config and self.config != message:
                    self._journal.warn(
                        Code.SETTINGS_IGNORED, "Two configs came before the header; only the last is used."
                    )
                self.config = message
            elif message.kind is Kind.TEXT:
                self._take_text(message.text)
            elif message.kind in (Kind.ACQUISITION, Kind.IMAGE):
                raise WireError("Data came before the XML header. Send the config, the header, then the data.")
        return None

    def read_settings(self, base: Settings) -> Settings:
        """Return `base` with the scan's own settings applied. Raises InputError.

        They are applied in this order: a server's note in a spool file, the config, and any texts before the first
        readout.
        """
        if not self._has_begun:
            self._hold_next()
        for note in (text for text in self._texts if text.startswith(_NOTE_OPENING)):
            base = settings_from_text(note, base, journal=self._journal)
        if self.config and self.config.kind is Kind.CONFIG_NAME:
            base = settings_from_name(decode(self.config.text), base, self._journal)
        elif self.config:
            base = settings_from_text(self.config.text, base, journal=self._journal)
        for text in (text for text in self._texts if not text.startswith(_NOTE_OPENING)):
            base = settings_from_text(text, base, journal=self._journal)
        return base

    def opening_noise(self) -> tuple[list[Acquisition], bool]:
        """Return the noise readouts that open the scan, and whether any other readout follows them.

        They are not used up: `acquisitions` still yields them.
        """
        while not self._held or self._held[-1].has_flag(NOISE):
            if not self._hold_next():
                return list(self._held), False
        return self._held[:-1], True

    def acquisitions(self) -> Iterator[Acquisition]:
        """Yield every whole readout. If the stream broke off, raise CutOff after the last."""
        held, self._held = iter(self._held), []
        yield from held
        while readout := self._next_readout():
            yield readout
        if self.fault:
            raise CutOff(f"The scan is partial. {self.fault}")

    def _hold_next(self) -> bool:
        """Read one more readout ahead, and return False if there is none."""
        if readout := self._next_readout():
            self._held.append(readout)
        return readout is not None

    def _next_readout(self) -> Acquisition | None:
        """Return the next readout, or None at the end, and collect any texts and waveforms that come before it."""
        for message in self._data:
            if message.kind is Kind.ACQUISITION:
                self._has_begun = True
                return message.acquisition()
            if message.kind is Kind.TEXT:
                self._take_text(message.text)
            elif message.kind is Kind.WAVEFORM:
                self._waveforms.put(message.waveform())
        return None

    def _take_text(self, text: bytes) -> None:
        if not holds_settings(text):
            logger.info("a text message of %d bytes holds no settings, and is passed over", len(text))
        elif self._has_begun:
            self._journal.warn(
                Code.SETTINGS_IGNORED, "Settings came after the first readout, which is too late for them."
            )
        else:
            self._texts.append(text)
            if len(self._texts) - self._texts[0].startswith(_NOTE_OPENING) > _MOST_PARAMETER_MESSAGES:
                raise WireError(f"More than {_MOST_PARAMETER_MESSAGES} JSON messages follow the header. Send one.")

    def _read_data(self) -> Iterator[Message]:
        """Yield the messages after the header. A broken stream ends them and sets `fault`."""
        try:
            for message in self._messages:
                if message.kind is Kind.HEADER or message.kind in CONFIG_KINDS:
                    raise WireError("A second config or header came within the scan. Send one scan at a time.")
                yield message
        except WireError as fault:
            self.fault = fault.with_traceback(None)
