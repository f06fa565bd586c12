"""The first gadget: readouts in, heartbeats out."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from gadgets.chain.completeness import CompletenessCheck
from gadgets.chain.messages import ScanEnd, ScanMessage, ScanStart
from gadgets.chain.rhythm import group_beats
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.blocks import ALL_ZERO, NOT_FINITE, Block, BlockBuilder, encoding_of
from gadgets.mrd.field_map import FieldMap
from gadgets.mrd.geometry import Frame, Placement, has_moved, to_gradient_axes
from gadgets.mrd.girf import load_girf
from gadgets.mrd.header import Header
from gadgets.mrd.noise import NoiseCollector, noise_std
from gadgets.mrd.pick import Picker
from gadgets.mrd.reach import Reach
from gadgets.mrd.roles import Role, assign_roles
from gadgets.mrd.scaler import Scaler, check_whole_scan, imaging_scaler, inav_scaler, settles_scaling
from gadgets.mrd.trajectory_sources import trajectory_sources
from gadgets.mrd.trajectory_sources.attached import AttachedTrajectory
from nrmc_core.arrays import RealArray
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.scan import Heartbeat, Readouts
from nrmc_core.screening.bad_data import FEWEST_OPENING_BEATS, BadDataFilter
from nrmc_core.settings import InputOptions, UnitOptions

_MOST_BEATS_HELD = 64


class _Beat(NamedTuple):
    time_s: float
    imaging: Block | None
    inav: Block | None


class _Reading(NamedTuple):
    """How the blocks of one role become `Readouts`."""

    scaler: Scaler
    frame: Frame
    dwell_us: float

    def convert(self, block: Block | None) -> Readouts | None:
        return self.frame.apply(self.scaler.convert(block)) if block else None


def split_heartbeats(
    acquisitions: Iterable[Acquisition],
    header: Header,
    options: InputOptions,
    journal: Journal,
    await_inav: bool = True,
) -> Iterator[ScanMessage]:
    """Yield one `ScanStart`, each heartbeat as it completes, with trajectories in cycles per mm, and one `ScanEnd`.

    The first few beats are held back while markers, order and units are inferred and, with `await_inav`, until an iNAV
    has come. Only the end of `acquisitions` ends the scan. Raises InputError, at any point, for a scan that cannot be
    used. One without usable iNAVs passes.
    """
    left_out: Counter[str] = Counter()
    response = load_girf(Path(options.girf_file), journal) if options.girf_file else None
    field_map = FieldMap(Path(options.field_map_file)) if options.field_map_file else None
    collector, completeness = NoiseCollector(), CompletenessCheck(header, journal)
    readouts = collector.divert(completeness.until_cut_off(acquisitions))
    beats = _beats(readouts, header, options, completeness, left_out, journal)
    held, reach, beats = _hold_back(beats, header, options, await_inav)

    first = next((beat.imaging for beat in held if beat.imaging), None)
    if first is None:
        raise InputError(_no_imaging_message(left_out))
    encoding = encoding_of(first.head, header)
    if encoding.fov_was_in_metres:
        journal.warn("fov_in_metres", "The header's field of view (FOV) is under 1 mm, so it is taken to be in metres.")
    placement = Placement.from_head(first.head, journal)
    rotation = to_gradient_axes(first.head, header.text("measurementInformation/patientPosition"))

    imaging = _Reading(
        imaging_scaler(reach, encoding.encoded, options, journal),
        Frame(first.head, placement, options),
        _dwell_us(first),
    )
    inav, inav_fault = None, ""
    if blocks := [beat.inav for beat in held if beat.inav]:
        try:
            frame, space = Frame(blocks[0].head, placement, options), int(first.head["encoding_space_ref"])
            scaler = inav_scaler(blocks, space, imaging.scaler.scaling, header, options, journal)
            inav = _Reading(scaler, frame, _dwell_us(blocks[0]))
        except InputError as error:
            inav_fault = str(error)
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
    bad_data = BadDataFilter(opening, encoding.encoded, inav_grid, options.spiked_readouts == "keep")
    noise = collector.finish(bad_data.alive, imaging.dwell_us, header, journal)
    field_map_hz = field_map.on(encoding.encoded, placement) if field_map else None
    yield ScanStart(
        encoding.encoded, inav_grid, noise, inav_fault, header.resonance_hz, field_map_hz,
        recon_grid=encoding.recon, placement=placement,
    )  # fmt: skip

    def played(readouts: Readouts | None, std: RealArray | None) -> Readouts | None:
        readouts = readouts and replace(readouts, noise_std=std, to_gradient_axes=rotation)
        return response.apply(readouts) if readouts and response else readouts

    imaging_std, inav_std = (each and noise_std(noise, imaging.dwell_us, each.dwell_us) for each in (imaging, inav))
    count: Counter[str] = Counter()
    for beat in map(bad_data.clean, chain(opening, map(convert, beats))):
        if beat.imaging or beat.inav:
            count.update(beats=1, no_imaging=not beat.imaging, no_inav=bool(inav and not beat.inav))
            yield Heartbeat(beat.time_s, played(beat.imaging, imaging_std), played(beat.inav, inav_std))
    check_whole_scan(imaging.scaler, options, journal)
    bad_data.report(journal)
    _report_losses(count, left_out + Counter(bad_data.left_out), journal)
    del held, opening, blocks  # This frame lives on through the solves.
    yield ScanEnd(completeness.partial)


def _beats(
    acquisitions: Iterable[Acquisition],
    header: Header,
    options: InputOptions,
    completeness: CompletenessCheck,
    left_out: Counter[str],
    journal: Journal,
) -> Iterator[_Beat]:
    sources = trajectory_sources(header, options, journal)
    inav_columns = 3 if any(encoding.encoded.shape[0] > 1 for encoding in header.encodings) else 2
    if not isinstance(sources[Role.INAV], AttachedTrajectory):
        inav_columns = 0
    builder, picker = BlockBuilder(header, sources, left_out), Picker(options.pick, left_out)
    readouts = assign_roles(acquisitions, inav_columns, options.inav_marker, left_out, journal)
    for beat in group_beats(readouts, options, left_out, journal):
        imaging, inav = picker.apply(beat.blocks[Role.IMAGING], beat.blocks[Role.INAV])
        completeness.add(imaging)
        if imaging or inav:
            yield _Beat(beat.time_s, builder.build(Role.IMAGING, imaging), builder.build(Role.INAV, inav))
    picker.finish()
    stopped_early = [source.finish() for source in {id(source): source for source in sources.values()}.values()]
    completeness.finish(any(stopped_early))


def _hold_back(
    beats: Iterator[_Beat], header: Header, options: UnitOptions, await_inav: bool
) -> tuple[list[_Beat], Reach, Iterator[_Beat]]:
    """The beats that it takes to settle the units and to meet an iNAV, the reach of their imaging, and the other beats.

    If no iNAV comes, the result is the same as if none had been awaited.
    """
    held: list[_Beat] = []
    reach = Reach()
    for beat in islice(beats, _MOST_BEATS_HELD):
        held.append(beat)
        if beat.imaging:
            reach.add(beat.imaging.trajectory, beat.imaging.lengths)
            enough = len(held) >= FEWEST_OPENING_BEATS and (not await_inav or any(each.inav for each in held))
            if enough and settles_scaling(reach, encoding_of(beat.imaging.head, header).encoded, options):
                break
    if await_inav and not any(beat.inav for beat in held):
        return _hold_back(chain(held, beats), header, options, await_inav=False)
    return held, reach, beats


def _dwell_us(block: Block) -> float:
    return float(block.head["sample_time_us"])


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
    for code, reason in (("readouts_not_finite", NOT_FINITE), ("readouts_zero", ALL_ZERO)):
        if left_out[reason]:
            journal.warn(code, f"{left_out[reason]} readouts were left out: {reason}.")
    if count["no_imaging"] or count["no_inav"]:
        journal.warn(
            "beats_incomplete",
            f"Of {count['beats']} heartbeats, {count['no_inav']} lack a whole iNAV "
            f"and {count['no_imaging']} lack their imaging readouts.",
        )
