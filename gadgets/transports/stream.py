"""The order of a scan's messages, on a socket or in a file: config, header, parameters, data, close."""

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


def parameters_message(values: dict[str, object]) -> Message:
    """Settings as a scanner sends them, straight after the header."""
    return text_message(Kind.TEXT, json.dumps({"parameters": values}).encode() + b"\0")


def server_note(settings: Settings) -> Message | None:
    """What a spool file needs, besides the peer's messages, for a recovery to start from the server's settings."""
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
    """Call `read_header`, then `read_settings` if they are wanted, then `acquisitions`."""

    def __init__(self, messages: Iterable[Message], journal: Journal) -> None:
        self.config: Message | None = None
        self.header: Message | None = None
        self.fault: WireError | None = None
        """Why the data ended before a close message, once they have."""
        self._messages, self._journal = iter(messages), journal
        self._data = self._read_data()
        self._texts: list[bytes] = []
        self._held: list[Acquisition] = []
        self._waveforms = WaveformQueue(journal)
        self._has_begun = False

    def read_header(self) -> Header | None:
        """None if the stream closes in good order without one. Raises InputError."""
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
        """`base`, changed by the config and then by any text before the first readout. Raises InputError."""
        if not self._has_begun:
            self._hold_next()
        for note in (text for text in self._texts if text.startswith(_NOTE_OPENING)):
            base = settings_from_text(note, base, journal=self._journal)
        if self.config and self.config.kind is Kind.CONFIG_NAME:
            base = settings_from_name(decode(self.config.text), base)
        elif self.config:
            base = settings_from_text(self.config.text, base, journal=self._journal)
        for text in (text for text in self._texts if not text.startswith(_NOTE_OPENING)):
            base = settings_from_text(text, base, journal=self._journal)
        return base

    def opening_noise(self) -> tuple[list[Acquisition], bool]:
        """The noise readouts before any other, and whether another follows. `acquisitions` still gives them all."""
        while not self._held or self._held[-1].has_flag(NOISE):
            if not self._hold_next():
                return list(self._held), False
        return self._held[:-1], True

    def acquisitions(self) -> Iterator[Acquisition]:
        """Every whole readout. If the stream broke off, CutOff follows the last."""
        held, self._held = iter(self._held), []
        yield from held
        while readout := self._next_readout():
            yield readout
        if self.fault:
            raise CutOff(f"The scan is partial. {self.fault}")

    def _hold_next(self) -> bool:
        if readout := self._next_readout():
            self._held.append(readout)
        return readout is not None

    def _next_readout(self) -> Acquisition | None:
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
        try:
            for message in self._messages:
                if message.kind is Kind.HEADER or message.kind in CONFIG_KINDS:
                    raise WireError("A second config or header came within the scan. Send one scan at a time.")
                yield message
        except WireError as fault:
            self.fault = fault.with_traceback(None)
