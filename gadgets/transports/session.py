"""Serve one scan on one connection: receive it, reconstruct it and reply, and keep its raw data if anything fails."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain, islice

from gadgets.chain import run_chain
from gadgets.export.mrd_images import mrd_images
from gadgets.mrd.acquisition import CutOff
from gadgets.mrd.header import Header
from gadgets.mrd.noise_scan import NoiseScan
from gadgets.mrd.wire import CLOSE, Kind, Message, image_message, text_message
from gadgets.series import describe, wanted_series
from gadgets.transports.dialect import Dialect
from gadgets.transports.file import with_noise_file
from gadgets.transports.keeper import Keeper, Results
from gadgets.transports.noise_store import NoiseStore
from gadgets.transports.peer import Peer
from gadgets.transports.service import Service
from gadgets.transports.spool import Spool, scan_name
from gadgets.transports.spool_file import SpoolFile
from gadgets.transports.stream import ScanStream, server_note
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.cancel import Cancelled, CancelToken
from nrmc_core.runtime.journal import Journal, logger
from nrmc_core.settings import Settings


def serve_connected(sock: socket.socket, *, config: bytes, header: bytes, settings: Settings, spool: Spool) -> None:
    """Serve a Gadgetron link whose config and header were already read, and close `sock`.

    `config` is applied on top of `settings` here. Every failure is logged and sent to Gadgetron, not raised.
    """
    opening = text_message(Kind.CONFIG_TEXT, config), text_message(Kind.HEADER, header)
    Session(sock, Service(settings, spool), scan_name(), opening, Dialect.GADGETRON_LINK).run()


class Session:
    """One connection, from its first message to its close. Call either `run` or `refuse`, once."""

    def __init__(
        self,
        sock: socket.socket,
        service: Service,
        name: str,
        opening: Sequence[Message] = (),
        dialect: Dialect | None = None,
        origin: str = "this machine",
    ) -> None:
        self.only_queried = False
        """Whether the peer closed after nothing but queries, as a health check does. Such a visit is not logged."""
        self._service, self._name, self._known_dialect = service, name, dialect
        self._journal, self._cancel = Journal(), CancelToken()
        self._file = SpoolFile(service.spool, name, self._journal)
        self._peer = Peer(sock, service.limits, self._file, opening, server_note(service.settings), name)
        self._stream = ScanStream(self._messages(origin), self._journal)
        self._cleanup = ExitStack()
        self._was_prescan = self._promised_raw_data = False
        self._warnings_told = 0

    def run(self) -> None:
        """Serve the scan, and return once the connection is closed and its results kept. Failures go to the peer."""
        with self._cleanup:
            self._cleanup.callback(self._file.release)
            keeper = None
            try:
                keeper = self._reconstruct()
            except Cancelled:
                logger.warning("stopped before the image was made")
            except Exception as error:
                self._fail(error)
            finally:
                self._peer.spool_only()
                self._report_later_loss()
                self._tell_warnings()
                # Gadgetron always reads its link, and may keep it open until this process has ended.
                needs_receipt = keeper is not None and self._dialect is not Dialect.GADGETRON_LINK
                delivered = self._peer.finish(needs_receipt) and not self._cancel.cancelled
            if keeper:
                keeper.settle(delivered)
            elif self._was_prescan:
                self._file.mark_finished()
            if self._file.is_unfinished:
                logger.warning("%s To recover: nrmc recon %s -o DIR", self._file.whereabouts, self._file.path)

    def stop(self) -> None:
        """From another thread, tell the peer that the server is stopping, receive no more, and cancel the work."""
        self._cancel.cancel()
        if not self._peer.scan_ended.is_set():
            self._file.expect_no_more()
        self._peer.send(self._dialect.error(f"The server is stopping. {self._file.whereabouts}".rstrip()))
        self._peer.send(CLOSE)
        self._peer.interrupt()

    def refuse(self, reason: str) -> None:
        """Turn the peer away with this `reason`. Its header is read first, to learn in which form it expects errors."""
        try:
            self._stream.read_header()
        except InputError as error:
            logger.info("%s", error)
        self._peer.spool_only()
        if not self.only_queried:
            logger.error("%s", reason)
            self._peer.send(self._dialect.error(reason))
        self._peer.send(CLOSE)  # At once, since nothing of this scan is kept.
        self._peer.finish()

    @property
    def _dialect(self) -> Dialect:
        return self._known_dialect or Dialect.of(self._stream.config, self._stream.header)

    def _messages(self, origin: str) -> Iterator[Message]:
        """Yield the peer's messages, and log the connection unless it only made queries."""
        messages = self._peer.messages()
        try:
            first = list(islice(messages, 1))
            self.only_queried = not first
        finally:
            if not self.only_queried:
                logger.info("a connection from %s", origin)
        yield from chain(first, messages)

    def _reconstruct(self) -> Keeper | None:
        """Run the scan through the chain, and send each image as soon as it is ready.

        Returns the keeper of the results, or None if the connection held no scan or only a noise measurement.
        """
        stream = self._stream
        header = stream.read_header()
        if header is None:
            if not self.only_queried:
                logger.info("the peer closed without a scan")
            return None
        logger.info("scan from %s", self._dialect.value)
        self._cleanup.enter_context(self._service.traffic.scan())
        settings = stream.read_settings(self._service.settings)
        self._was_prescan = self._take_noise(header)
        if self._was_prescan:
            return None
        header = with_noise_file(NoiseStore(self._service.spool.folder).attach(header), settings, self._journal)
        self._warn_of_volume_layout(header, settings)
        self._tell_warnings()
        series, made = wanted_series(settings, online=True), []
        volumes = run_chain(
            header, stream.acquisitions(), settings, self._journal, series, self._turn_to_solve(), self._cancel
        )
        with closing(volumes):
            for volume in volumes:
                made.append(volume)
                self._tell_warnings()
                for image in mrd_images(volume, header, settings):
                    self._peer.send(image_message(image))
        results = Results(self._name, made, header, settings, self._journal, self._cancel)
        keeper, problems = Keeper(results, self._service.spool, self._file), results.shortfalls
        if stream.fault:
            if not problems:  # The file gets its lasting name before the peer is told it.
                keeper.keep_undelivered()
            problems.append(f"The images are of a partial scan. {stream.fault}")
        if problems:
            self._report(" ".join(problems))
        return keeper

    def _tell_warnings(self) -> None:
        """Send the peer the warnings that it has not had yet, since its operator does not see the server's log."""
        for warning in self._journal.warnings[self._warnings_told :]:
            self._warnings_told += 1
            if message := self._dialect.warning(warning["message"]):
                self._peer.send(message)

    def _warn_of_volume_layout(self, header: Header, settings: Settings) -> None:
        # The report is that of the recipe sodiumgridding, in neurodesk/openrecon.
        if settings.image_layout == "volume" and header.vendor == "Siemens":
            self._journal.warn(
                Code.VOLUME_LAYOUT,
                "A Siemens scanner is reported to stack a volume's frames against slice_dir, which would mirror it. "
                "Check that on a phantom, or use image_layout=slices.",
            )

    def _take_noise(self, header: Header) -> bool:
        """Store this measurement's noise for later scans that name it. Return True if it is only a prescan."""
        if not header.measurement_id:
            return False
        stream, spool = self._stream, self._service.spool
        readouts, more = stream.opening_noise()
        noise = NoiseScan.among(readouts, header.coil_names, "")
        if header.is_adjustment and noise is None:
            with suppress(CutOff):
                noise = NoiseScan.among(stream.acquisitions(), header.coil_names, "")
        # Gadgetron's NoiseAdjustGadget keeps the noise for itself, and passes on only the header.
        expected = noise is not None or self._dialect is Dialect.GADGETRON_LINK
        is_prescan = header.is_adjustment or (expected and not (more or stream.fault or "noise" in header.dependencies))
        if noise and (is_prescan or spool.cap_bytes):
            try:
                spool.making_room(lambda: NoiseStore(spool.folder).keep(header.measurement_id, noise))
            except (OSError, InputError) as error:
                if is_prescan:
                    raise InputError(f"The noise measurement could not be kept for its scan. {error}") from None
        if is_prescan:
            logger.info(
                "a noise measurement, which gives no image%s", "; kept for the scan that names it" * bool(noise)
            )
        return is_prescan

    @contextmanager
    def _turn_to_solve(self) -> Iterator[None]:
        """Wait until no other scan is being solved. One solve uses every core and much memory, so scans take turns."""
        if self._service.solving.locked():
            logger.info("queued behind another reconstruction")
        with self._service.solving:
            yield

    def _fail(self, error: Exception) -> None:
        """Report an error to the peer and in the log, and go on spooling the rest of the scan."""
        if self._stream.header is None and not self._peer.bytes_received:
            logger.info("nothing was sent. %s", error)  # As by a check that the port is open.
            return
        if isinstance(error, InputError):
            text = str(error)
        else:
            text = f"The reconstruction failed: {describe(error)}."
            logger.error("Unexpected failure.", exc_info=error)
        self._report(f"{self._stream.fault} {text}" if self._stream.fault else text)

    def _report(self, text: str) -> None:
        """Log an error, and send it to the peer with a sentence on where the raw data are kept."""
        logger.error("%s", text)
        self._peer.spool_only()  # Or else a full backlog would keep the scan from ending.
        if self._dialect is Dialect.GADGETRON_LINK:
            self._peer.scan_ended.wait()  # Gadgetron stops forwarding at an error, and the rest would be lost.
        self._promised_raw_data = not self._file.has_lost_data
        self._peer.send(self._dialect.error(f"{text} {self._file.whereabouts}".rstrip()))

    def _report_later_loss(self) -> None:
        """Tell the peer if an earlier error promised that the raw data are kept, and the spool has since lost some."""
        self._peer.scan_ended.wait()
        if self._promised_raw_data and self._file.has_lost_data:
            self._peer.send(self._dialect.error(self._file.whereabouts))
