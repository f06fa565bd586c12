"""Who is at the other end, as far as it decides how to tell them of an error.

What is said of FIRE follows the source of python-ismrmrd-server, and not a scanner.
"""

from enum import Enum

from gadgets.files.settings.chain_xml import is_gadgetron_external_config
from gadgets.mrd.wire import Kind, Message, text_message


class Dialect(Enum):
    GADGETRON_LINK = "Gadgetron"
    """Gadgetron, to which we are an external gadget. It cannot read text, and ends the scan at an error."""
    GADGETRON_CLIENT = "a Gadgetron-style client"
    """Prints text as it is, and aborts at an error message."""
    FIRE = "a FIRE-style client"
    """Also python-ismrmrd-server's client. Text opens with a level and ends in NUL."""

    @staticmethod
    def of(config: Message | None, header: Message | None) -> "Dialect":
        """From as much of the opening as has arrived."""
        # The NUL comes first: Gadgetron never sends one, whereas a client's config may look like Gadgetron's.
        if header and header.body.endswith(b"\0"):
            return Dialect.FIRE
        if config and config.kind is Kind.CONFIG_TEXT and is_gadgetron_external_config(config.text):
            return Dialect.GADGETRON_LINK
        return Dialect.GADGETRON_CLIENT

    def error(self, text: str) -> Message:
        encoded = f"nrmc: {text}".encode(errors="replace")
        if self is Dialect.GADGETRON_LINK:
            return text_message(Kind.ERROR, encoded)
        return text_message(Kind.TEXT, b"ERROR " + encoded + (b"\0" if self is Dialect.FIRE else b"\n"))
