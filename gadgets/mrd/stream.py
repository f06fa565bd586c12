"""The order of a scan's messages, on a socket or in a file: config, header, parameters, data, close."""

import codecs
import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from gadgets.mrd.acquisition import Acquisition, CutOff
from gadgets.mrd.config import settings_from_json, settings_from_name, settings_from_xml
from gadgets.mrd.header import Header, parse_header
from gadgets.mrd.wire import Kind, Message, WireError, text_message
from nrmc_core.settings import SETTINGS, Settings

CONFIG_KINDS = (Kind.CONFIG_NAME, Kind.CONFIG_TEXT)
_SERVER_NOTE = b'{"nrmc_server_settings": 1,'
"""Opens the note below; the number is its format version."""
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
    return text_message(Kind.TEXT, _SERVER_NOTE + f' "parameters": {json.dumps(changed)}}}'.encode())


class ScanStream:
    """Call `read_header`, then `read_settings` if they are wanted, then `acquisitions`."""

    def __init__(self, messages: Iterable[Message]) -> None:
        self.config: Message | None = None
        self.header: Message | None = None
        self.fault: WireError | None = None
        """Why the data ended before a close message, once they have."""
        self._messages = iter(messages)
        self._data = self._read_data()
        self._first: Message | None = None

    def read_header(self) -> Header | None:
        """None if the stream closes in good order without one. Raises InputError."""
        for message in self._messages:
            if message.kind is Kind.HEADER:
                self.header = message
                return parse_header(message.body)
            if message.kind in CONFIG_KINDS:
                self.config = message
            elif message.kind in (Kind.ACQUISITION, Kind.IMAGE):
                raise WireError("Data came before the XML header. Send the config, the header, then the data.")
        return None

    def read_settings(self, base: Settings) -> Settings:
        """`base`, changed by the config and then by any JSON before the first readout. Raises InputError."""
        texts: list[bytes] = []
        for message in self._data:
            if message.kind is Kind.ACQUISITION:
                self._first = message
                break
            if message.kind is Kind.TEXT and message.text.startswith(_SERVER_NOTE):
                base = settings_from_json(message.text, base)
            elif message.kind is Kind.TEXT and message.text.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{"):
                texts.append(message.text)
                if len(texts) > _MOST_PARAMETER_MESSAGES:
                    raise WireError(f"More than {_MOST_PARAMETER_MESSAGES} JSON messages follow the header. Send one.")
        if self.config and self.config.kind is Kind.CONFIG_NAME:
            base = settings_from_name(self.config.text.decode(errors="replace"), base)
        elif self.config:
            base = settings_from_xml(self.config.text, base, remote=True)
        for text in texts:
            base = settings_from_json(text, base)
        return base

    def acquisitions(self) -> Iterator[Acquisition]:
        """Every whole readout. If the stream broke off, CutOff follows the last."""
        if self._first:
            yield self._first.acquisition()
        yield from (message.acquisition() for message in self._data if message.kind is Kind.ACQUISITION)
        if self.fault:
            raise CutOff(f"The scan is partial. {self.fault}")

    def _read_data(self) -> Iterator[Message]:
        try:
            for message in self._messages:
                if message.kind is Kind.HEADER or message.kind in CONFIG_KINDS:
                    raise WireError("A second config or header came within the scan. Send one scan at a time.")
                yield message
        except WireError as fault:
            self.fault = fault.with_traceback(None)
