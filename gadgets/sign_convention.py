"""Reverse k-space where the breathing in a scan's opening shows that its maker's convention holds.

Siemens' raw data follow `exp(+2 pi i k.r)`, which mirrors the image along every axis. A sequence or a converter may
have undone that, so the maker's name alone does not decide.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace

from gadgets.buffer import buffer_by_bin
from gadgets.ingest.axes import are_stated
from gadgets.ingest.look_ahead import LookAhead
from gadgets.messages import ScanEnd, ScanMessage
from gadgets.mirroring import signs_of_mirroring
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from gadgets.reconstruct import estimate_motion
from gadgets.split import split_heartbeats
from gadgets.status import Status
from nrmc_core.data.scan import Heartbeat
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.journal import Journal, SilentJournal, logger
from nrmc_core.runtime.run import Run
from nrmc_core.settings import Settings

OPENING_S = 30.0
"""The time that is looked at. It is a judgement: several breaths, and well before the first round of a long scan."""


def with_makers_sign(
    header: Header,
    acquisitions: Iterable[Acquisition],
    settings: Settings,
    journal: Journal,
    cancel: CancelToken | None,
) -> tuple[Iterable[Acquisition], Settings]:
    """Return the same readouts, and settings that have `reverse_kspace` if that sets the breathing right.

    Axes that the site has stated are never changed.
    """
    if header.vendor != "Siemens" or are_stated(settings) or settings.motion == "none":
        return acquisitions, settings
    logger.info("a trial of the sign of k-space, on the first %g s", OPENING_S)
    # The trial takes the convention to hold. If it does, the model is then right, also for a slab off the isocentre.
    stream, turned, found = LookAhead(acquisitions), replace(settings, reverse_kspace=True), []
    run = Run.start(replace(turned, motion="translation"), SilentJournal(), cancel)
    with suppress(Exception):  # Whatever fails here fails again when the whole scan is read, and is reported there.
        # Waveforms can be read only once, and the imaging data show the breathing without them.
        messages = split_heartbeats(stream.peek(), replace(header, waveforms=()), turned, run.journal)
        with closing(estimate_motion(buffer_by_bin(_opening(messages), run), run)) as estimates:
            first = next(estimates)
        if not signs_of_mirroring(first.start, first.estimate.breathing):
            found = signs_of_mirroring(first.start, first.estimate.breathing, sign=-1)
    logger.info("the trial has ended, and the scan is read from its start")
    if not found:
        return stream.replay(), settings
    journal.infer("reverse_kspace", True)
    journal.warn(
        Code.KSPACE_REVERSED,
        f"With the signs as they came, {' and '.join(found)}. That suits Siemens' convention, so every axis has been "
        "reversed. The breathing cannot confirm left and right, nor the position. Check those once on a phantom that "
        "lies off centre, and then give reverse_kspace=true.",
    )
    return stream.replay(), turned


def _opening(messages: Iterable[ScanMessage]) -> Iterator[ScanMessage]:
    """The scan as if it had ended after `OPENING_S`."""
    began_s = None
    for message in messages:
        if isinstance(message, Heartbeat):
            began_s = message.time_s if began_s is None else began_s
            if message.time_s - began_s > OPENING_S:
                yield ScanEnd(Status())
                return
        yield message
