"""The second gadget: it follows the heart in each beat, and buffers the beats by respiratory bin."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

from gadgets.messages import ScanEnd, ScanMessage, ScanStart
from nrmc_core.data.scan import Heartbeat
from nrmc_core.errors import InputError
from nrmc_core.motion.buffer import BinBuffer
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal, logger
from nrmc_core.runtime.run import Run
from nrmc_core.settings import Settings

BufferMessage: TypeAlias = ScanStart | BinBuffer | ScanEnd


def buffer_by_bin(messages: Iterable[ScanMessage], run: Run) -> Iterator[BufferMessage]:
    """Pass the start and the end on. In place of each heartbeat, yield the buffer that now holds it.

    The buffer tracks each beat's iNAV, and puts the beat into the nearest bin. It sorts the beats again as the scan
    grows, and logs how full the bins then are. The next gadget reads it for each round of registration during the scan,
    and empties it at the end.
    """
    for message in messages:
        match message:
            case ScanStart():
                if run.given.motion_source is None:
                    check_inavs(message, run.settings)
                buffer = BinBuffer(message, run)
                if run.settings.motion == "none":
                    warn_of_unusable_inavs(message, buffer.journal)
                yield message
            case Heartbeat():
                buffer.add(message)
                yield buffer
            case ScanEnd():
                logger.info("heartbeats received: %d", buffer.beat_count)
                yield message


def check_inavs(start: ScanStart, settings: Settings) -> None:
    """Raises InputError if the motion is to be read from iNAVs that cannot be used."""
    if start.inav_fault and settings.motion != "none" and settings.motion_source in (AUTO, "inav"):
        raise InputError(f"{start.inav_fault} To do without the iNAVs, give --set motion_source=imaging.")


def warn_of_unusable_inavs(start: ScanStart, journal: Journal) -> None:
    """For a scan whose motion is not corrected. Whatever spoils its iNAVs may spoil its image too."""
    if start.inav_fault:
        journal.warn(Code.INAV_UNUSABLE, f"The iNAVs could not be used for motion correction. {start.inav_fault}")
