"""The first gadget: readouts in, heartbeats out."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from gadgets.chain.completeness import Tally
from gadgets.chain.messages import ScanStart
from gadgets.chain.rhythm import group_beats
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.blocks import ALL_ZERO, NOT_FINITE, Block, BlockBuilder, encoding_of
from gadgets.mrd.geometry import Frame, Placement, has_moved
from gadgets.mrd.header import Header
from gadgets.mrd.noise import NoiseCollector
from gadgets.mrd.pick import Picker
from gadgets.mrd.reach import Reach
from gadgets.mrd.roles import Role, assign_roles
from gadgets.mrd.scaler import Scaler, check_whole_scan, imaging_scaler, inav_scaler, settles_scaling
from gadgets.mrd.trajectory_file import TrajectoryFile
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.scan import Heartbeat, Readouts
from nrmc_core.screening.bad_data import SPIKED, BadDataFilter
from nrmc_core.settings import Settings

_FEWEST_BEATS_HELD = 3
_MOST_BEATS_HELD = 64


class _Beat(NamedTuple):
    time_s: float
    imaging: Block | None
    inav: Block | None


class _Reading(NamedTuple):
    """How the blocks of one role become `Readouts`."""

    scaler: Scaler
    frame: Frame

    def convert(self, block: Block | None) -> Readouts | None:
        return self.frame.apply(self.scaler.convert(block)) if block else None


def split_heartbeats(
    acquisitions: Iterable[Acquisition], header: Header, settings: Settings, journal: Journal
) -> Iterator[ScanStart | Heartbeat]:
    """Yield one `ScanStart`, then each heartbeat as it completes, with trajectories in cycles per mm.

    The first few beats are held back while markers, order and units are inferred. Only the end of `acquisitions`
    ends the scan. Raises InputError, at any point, for a scan that cannot be used.
    """
    left_out: Counter[str] = Counter()
    noise = NoiseCollector()
    beats = _beats(noise.divert(acquisitions), header, settings, left_out, journal)
    held, reach = _hold_back(beats, header, settings)

    first = next((beat.imaging for beat in held if beat.imaging), None)
    if first is None:
        raise InputError(_no_imaging_message(left_out))
    inav_blocks = [beat.inav for beat in held if beat.inav]
    if not inav_blocks and settings.motion != "none":
        raise InputError(
            "The scan has no iNAV readouts with a trajectory, and motion correction needs them. Use --motion none; "
            "or, if it has iNAVs, name what marks them with --set inav_marker=MARKER."
        )
    encoding = encoding_of(first.head, header)
    if encoding.fov_was_in_metres:
        journal.warn("fov_in_metres", "The header's field of view (FOV) is under 1 mm, so it is taken to be in metres.")
    placement = Placement.from_head(first.head, journal)
    imaging = _Reading(
        imaging_scaler(reach, encoding.encoded, settings, journal), Frame(first.head, placement, settings)
    )
    inav = _inav_reading(inav_blocks, first, imaging.scaler, placement, header, settings, journal)
    inav_grid = inav.scaler.scaling.grid if inav else None

    def convert(beat: _Beat) -> Heartbeat:
        if beat.imaging and has_moved(beat.imaging.head, first.head):
            journal.warn(
                "geometry_changed",
                "The imaging readouts' position or directions change during the scan, and all are taken to have the "
                "first's. Several slabs or stations would overlap in the image.",
            )
        return Heartbeat(beat.time_s, imaging.convert(beat.imaging), inav.convert(beat.inav) if inav else None)

    opening = [convert(beat) for beat in held]
    screen = BadDataFilter(opening, encoding.encoded, inav_grid, settings, left_out)
    yield ScanStart(
        grid=encoding.encoded,
        recon_grid=encoding.recon,
        inav_grid=inav_grid,
        noise=noise.finish(screen.alive, float(first.head["sample_time_us"]), header, journal),
        placement=placement,
    )

    count: Counter[str] = Counter()
    for heartbeat in map(screen.clean, chain(opening, map(convert, beats))):
        if heartbeat.imaging or heartbeat.inav:
            count.update(beats=1, no_imaging=not heartbeat.imaging, no_inav=bool(inav and not heartbeat.inav))
            yield heartbeat
    check_whole_scan(imaging.scaler, settings, journal)
    screen.report(journal)
    _report_losses(count, left_out, journal)


def _beats(
    acquisitions: Iterable[Acquisition], header: Header, settings: Settings, left_out: Counter[str], journal: Journal
) -> Iterator[_Beat]:
    path = settings.trajectory_file
    file = TrajectoryFile(path, settings.trajectory_match, journal) if path else None
    inav_columns = 3 if any(encoding.encoded.shape[0] > 1 for encoding in header.encodings) else 2
    if file and file.covers(Role.INAV):
        inav_columns = 0
    builder = BlockBuilder(header, file, left_out)
    picker, tally = Picker(settings.pick, left_out), Tally(header)
    readouts = assign_roles(acquisitions, inav_columns, settings, left_out, journal)
    for beat in group_beats(readouts, settings, left_out, journal):
        imaging, inav = picker.apply(beat.blocks[Role.IMAGING], beat.blocks[Role.INAV])
        tally.add(imaging)
        if imaging or inav:
            yield _Beat(beat.time_s, builder.build(Role.IMAGING, imaging), builder.build(Role.INAV, inav))
    picker.finish()
    if file:
        file.finish()
    tally.finish(journal)


def _hold_back(beats: Iterator[_Beat], header: Header, settings: Settings) -> tuple[list[_Beat], Reach]:
    """The beats that it takes to settle the units, and the reach of their imaging."""
    held: list[_Beat] = []
    reach = Reach()
    for beat in beats:
        held.append(beat)
        if beat.imaging:
            reach.add(beat.imaging.trajectory, beat.imaging.lengths)
            awaits_inav = settings.motion != "none" and not any(each.inav for each in held)
            grid = encoding_of(beat.imaging.head, header).encoded
            if len(held) >= _FEWEST_BEATS_HELD and not awaits_inav and settles_scaling(reach, grid, settings):
                break
        if len(held) == _MOST_BEATS_HELD:
            break
    return held, reach


def _inav_reading(
    blocks: list[Block],
    first: Block,
    imaging: Scaler,
    placement: Placement,
    header: Header,
    settings: Settings,
    journal: Journal,
) -> _Reading | None:
    if not blocks:
        return None
    try:
        frame = Frame(blocks[0].head, placement, settings)
        space = int(first.head["encoding_space_ref"])
        return _Reading(inav_scaler(blocks, space, imaging.scaling, header, settings, journal), frame)
    except InputError as error:
        if settings.motion != "none":
            raise
        journal.warn("inav_unusable", f"The iNAVs could not be used for motion correction. {error}")
        return None


def _no_imaging_message(left_out: Counter[str]) -> str:
    if left_out[ALL_ZERO]:
        return "The scan's data are all zero, as in a protocol file. Give the file with the measured data."
    reasons = "; ".join(f"{reason}: {number}" for reason, number in left_out.items())
    return (
        f"The scan has no imaging readouts with data{f' (left out as {reasons})' if reasons else ''}. "
        "Give the file with the measured data, and check inav_marker."
    )


def _report_losses(count: Counter[str], left_out: Counter[str], journal: Journal) -> None:
    if left_out:
        journal.infer("readouts_left_out", dict(left_out))
    for code, reason, advice in (
        ("readouts_not_finite", NOT_FINITE, ""),
        ("readouts_zero", ALL_ZERO, ""),
        ("readouts_spiked", SPIKED, " If the object is a grid or a thin plate, use --set spiked_readouts=keep."),
    ):
        if left_out[reason]:
            journal.warn(code, f"{left_out[reason]} readouts were left out: {reason}.{advice}")
    if count["no_imaging"] or count["no_inav"]:
        journal.warn(
            "beats_incomplete",
            f"Of {count['beats']} heartbeats, {count['no_inav']} lack a whole iNAV "
            f"and {count['no_imaging']} lack their imaging readouts.",
        )
