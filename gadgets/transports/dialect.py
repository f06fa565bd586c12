"""Tell which kind of program is at the other end of a connection, since each expects errors in its own form.

What is said of Siemens' FIRE follows the source of python-ismrmrd-server, and was not checked on a scanner.
"""

from enum import Enum

from gadgets.files.settings.chain_xml import is_gadgetron_external_config
from gadgets.mrd.wire import Kind, Message, text_message


class Dialect(Enum):
    GADGETRON_LINK = "Gadgetron"
    """Gadgetron itself, with nrmc as an external gadget. It cannot read text messages, and ends the scan at an error.
    """
    GADGETRON_CLIENT = "a Gadgetron-style client"
    """A client like Gadgetron's. It prints text as it is, but aborts at an error message, so it gets errors as text."""
    FIRE = "a FIRE-style client"
    """FIRE, or python-ismrmrd-server's client. Its text messages begin with a log level and end in NUL."""

    @staticmethod
    def of(config: Message | None, header: Message | None) -> "Dialect":
        """Infer the dialect from the config and header messages, either of which is None if it has not arrived."""
        # The NUL comes first: Gadgetron never sends one, whereas a client's config may look like Gadgetron's.
        if header and header.body.endswith(b"\0"):
            return Dialect.FIRE
        if config and config.kind is Kind.CONFIG_TEXT and is_gadgetron_external_config(config.text):
            return Dialect.GADGETRON_LINK
        return Dialect.GADGETRON_CLIENT

    def error(self, text: str) -> Message:
        """Return the message that reports an error with this `text` to such a peer."""
        if self is Dialect.GADGETRON_LINK:
            return text_message(Kind.ERROR, f"nrmc: {text}".encode(errors="replace"))
        return self._line("ERROR", text)

    def warning(self, text: str) -> Message | None:
        """Return the message that reports a warning, or None for a peer that can take none."""
        return None if self is Dialect.GADGETRON_LINK else self._line("WARNING", text)

    def _line(self, level: str, text: str) -> Message:
        ending = "\0" if self is Dialect.FIRE else "\n"
        return text_message(Kind.TEXT, f"{level} nrmc: {text}{ending}".encode(errors="replace"))
