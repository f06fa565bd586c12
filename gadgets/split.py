"""The first gadget: readouts in, heartbeats out."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from gadgets.files.field_map import FieldMap
from gadgets.files.girf import load_girf
from gadgets.ingest.axes import Alignment, warn_of_vendor_signs
from gadgets.ingest.beats import BeatReader, BlockBeat
from gadgets.ingest.blocks import ALL_ZERO, NOT_FINITE, Block
from gadgets.ingest.completeness import Coverage
from gadgets.ingest.grids import Grids
from gadgets.ingest.header_fit import check_header_fit
from gadgets.ingest.opening import hold_back, warn_of_unmarked_inav
from gadgets.ingest.recordings import Recorder
from gadgets.ingest.slice_axis import TRAJECTORY, SliceAxis
from gadgets.ingest.trajectories.scaler import Scaler, check_whole_scan, imaging_scaler, inav_scaler
from gadgets.ingest.trajectories.units import Scaling
from gadgets.messages import ScanEnd, ScanMessage, ScanStart
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.geometry import Placement, has_moved, to_gradient_axes
from gadgets.mrd.header import Header
from gadgets.status import Status
from nrmc_core.arrays import RealArray
from nrmc_core.data.frames import cut_frames
from nrmc_core.data.scan import Heartbeat, Readouts
from nrmc_core.data.screening.bad_data import BadDataFilter
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions


class _Converter(NamedTuple):
    """How the blocks of one role become `Readouts`."""

    scaler: Scaler
    alignment: Alignment
    dwell_us: float
    axis: SliceAxis | None = None

    def convert(self, block: Block | None) -> Readouts | None:
        if block is None:
            return None
        if self.axis is None:
            return self.alignment.apply(self.scaler.convert(block))
        scaled = self.scaler.convert(self.axis.without_false_kz(block))
        return self.alignment.apply(self.axis.with_kz(scaled, block))


def split_heartbeats(
    acquisitions: Iterable[Acquisition],
    header: Header,
    options: InputOptions,
    journal: Journal,
    follows_motion: bool = True,
) -> Iterator[ScanMessage]:
    """Yield one `ScanStart`, each heartbeat as it completes, with trajectories in cycles per mm, and one `ScanEnd`.

    The first few beats are held back while markers, order and units are inferred. With `follows_motion`, they also
    wait for an iNAV, and a continuous scan is cut into frames. Only the end of `acquisitions` ends the scan. Raises
    InputError, at any point, for a scan that cannot be used. One without usable iNAVs passes.
    """
    if header.states_normalised and options.trajectory_units == AUTO and not options.trajectory_file:
        options = replace(options, trajectory_units="normalised")
        journal.infer("trajectory_units", options.trajectory_units)
    girf = load_girf(Path(options.girf_file), journal) if options.girf_file else None
    field_map = FieldMap(Path(options.field_map_file)) if options.field_map_file else None
    reader = BeatReader(header, options, journal, follows_motion)
    recorder = Recorder(header, options, reader.clock, journal)
    blocks_of_beats = reader.read(recorder.listen(acquisitions))
    (held, reach, axis), beats = hold_back(blocks_of_beats, reader, header, options, follows_motion)
    if axis is None:
        raise InputError(reader.why_no_imaging())

    first = next(beat.imaging for beat in held if beat.imaging)
    grid, placement = axis.encoding.encoded, Placement.from_head(first.head, journal, header.table_offset_mm)
    rotation = to_gradient_axes(first.head, header.text("measurementInformation/patientPosition"))
    if axis.source != TRAJECTORY and (first.columns > 2 or grid.shape[0] > 1):
        journal.infer("kz_from", axis.source)
    warn_of_vendor_signs(header, options, journal)
    try:
        scaler = imaging_scaler(reach, axis.trajectory_grid, options, journal)
    except InputError as error:
        raise InputError(f"{error}{axis.doubt}") from None
    imaging = _Converter(scaler, Alignment(first.head, placement, options), _dwell_us(first), axis)
    inav, inav_fault = None, ""
    if has_inav := any(beat.inav for beat in held):
        # The imaging of a stack is scaled in its plane alone, and the iNAV along all three axes.
        scaling = replace(scaler.scaling, basis=grid, grid=grid)
        try:
            inav = _inav_converter(held, first, reader.grids, scaling, placement, options, journal)
        except InputError as error:
            inav_fault = str(error)
    elif follows_motion and not reader.continuous and options.inav_marker.lower() == AUTO:
        warn_of_unmarked_inav(held, journal)
    inav_grid = inav.scaler.scaling.grid if inav else None

    def convert(beat: BlockBeat) -> Heartbeat:
        if beat.imaging and has_moved(beat.imaging.head, first.head):
            journal.warn(
                Code.GEOMETRY_CHANGED,
                "The imaging readouts' position or directions change during the scan, and all are taken to have the "
                "first's. Several slabs or stations would overlap in the image.",
            )
        return Heartbeat(beat.time_s, imaging.convert(beat.imaging), inav.convert(beat.inav) if inav else None)

    opening = deque(map(convert, held))
    parts = [beat.imaging for beat in opening if beat.imaging]
    check_header_fit(
        header, int(first.head["encoding_space_ref"]), axis.encoding, parts[0],
        has_inav=has_inav, unit_shows_voxel=scaler.scaling.is_physical, options=options, journal=journal,
    )  # fmt: skip
    bad_data = BadDataFilter(opening, grid, inav_grid, options.spiked_readouts == "keep")
    noise = reader.noise.finish(bad_data.alive, first.head, parts)
    field_map_hz = field_map.resampled(grid, placement) if field_map else None
    yield ScanStart(
        grid, (), inav_grid, noise.samples, header.resonance_hz, field_map_hz, reader.continuous, recorder.recordings(),
        recon_grid=axis.encoding.recon, placement=placement, inav_fault=inav_fault,
    )  # fmt: skip
    del held, parts  # Frames are copies, and the opening may be much of the scan.

    def completed(readouts: Readouts | None, std: RealArray | None) -> Readouts | None:
        """With the noise level, the gradient axes and any measured gradient response."""
        readouts = readouts and replace(readouts, noise_std=std, to_gradient_axes=rotation)
        return girf.apply(readouts) if readouts and girf else readouts

    imaging_std, inav_std = (each and noise.std(each.dwell_us) for each in (imaging, inav))
    count: Counter[str] = Counter()
    coverage = Coverage(grid)

    def cleaned(coverage: Coverage) -> Iterator[Heartbeat]:
        released = (opening.popleft() for _ in range(len(opening)))  # So that each can be freed once it has passed.
        for beat in map(bad_data.clean, chain(released, map(convert, beats))):
            if beat.imaging and not reader.continuous:
                coverage.add(beat.imaging)
            if beat.imaging or beat.inav:
                count.update(beats=1, no_imaging=not beat.imaging, no_inav=bool(inav and not beat.inav))
                yield Heartbeat(beat.time_s, completed(beat.imaging, imaging_std), completed(beat.inav, inav_std))

    if reader.continuous:
        yield from cut_frames(cleaned(coverage), options, journal, stated_repetition_s=header.repetition_s)
    else:
        yield from cleaned(coverage)
    recorder.finish()
    axis.finish(journal)
    check_whole_scan(scaler, options, journal)
    bad_data.report(journal)
    _report_losses(count, reader.left_out + Counter(bad_data.left_out), journal)
    # A scan that is not in heartbeats may be a few spokes by design.
    in_heartbeats = (count["beats"] > 1 or has_inav) and not reader.continuous
    if in_heartbeats:
        reader.completeness.warn_if_undersampled(coverage)
    del coverage  # This generator lives on through the solves.
    yield ScanEnd(Status().with_marks_of(journal.warnings), recorder.recordings())


def _inav_converter(
    held: list[BlockBeat], first_imaging: Block, grids: Grids, imaging: Scaling, placement: Placement,
    options: InputOptions, journal: Journal,
) -> _Converter:  # fmt: skip
    """From the iNAVs of the `held` beats. Raises InputError if they cannot be used."""
    blocks = [beat.inav for beat in held if beat.inav]
    alignment = Alignment(blocks[0].head, placement, options)
    own, claimed = grids.inav(blocks[0].head, first_imaging.head, imaging.grid)
    return _Converter(inav_scaler(blocks, own, claimed, imaging, options, journal), alignment, _dwell_us(blocks[0]))


def _dwell_us(block: Block) -> float:
    return float(block.head["sample_time_us"])


def _report_losses(count: Counter[str], left_out: Counter[str], journal: Journal) -> None:
    if left_out:
        journal.infer("readouts_left_out", dict(left_out))
    for code, reason in ((Code.READOUTS_NOT_FINITE, NOT_FINITE), (Code.READOUTS_ZERO, ALL_ZERO)):
        if left_out[reason]:
            journal.warn(code, f"{left_out[reason]} readouts were left out: {reason}.")
    if count["no_imaging"] or count["no_inav"]:
        journal.warn(
            Code.BEATS_INCOMPLETE,
            f"Of {count['beats']} heartbeats, {count['no_inav']} lack a whole iNAV "
            f"and {count['no_imaging']} lack their imaging readouts.",
        )
