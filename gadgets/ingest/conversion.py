"""Convert the blocks of each beat to readouts whose trajectory is in cycles per mm, along slice, phase and read."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from gadgets.ingest.axes import Alignment, warn_of_unchecked_geometry
from gadgets.ingest.beats import BeatReader, BlockBeat
from gadgets.ingest.blocks import Block
from gadgets.ingest.grids import Grids
from gadgets.ingest.header_fit import check_header_fit
from gadgets.ingest.opening import Opening
from gadgets.ingest.slice_axis import TRAJECTORY, SliceAxis
from gadgets.ingest.trajectories.scaler import Scaler, check_whole_scan, imaging_scaler, inav_scaler
from gadgets.mrd.geometry import Placement, has_moved, to_gradient_axes
from gadgets.mrd.header import Header
from nrmc_core.data.scan import Heartbeat, Readouts
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions


def with_stated_units(options: InputOptions, header: Header, journal: Journal) -> InputOptions:
    """Return the options with the trajectory's unit as the header states it, unless the user gave a unit or a file."""
    if header.states_normalised and options.trajectory_units == AUTO and not options.trajectory_file:
        journal.infer("trajectory_units", "normalised")
        return replace(options, trajectory_units="normalised")
    return options


class BlockConverter(NamedTuple):
    """Converts the blocks of one role, imaging or iNAV, to `Readouts`."""

    scaler: Scaler
    alignment: Alignment
    dwell_us: float
    axis: SliceAxis | None = None
    """Where the imaging's kz comes from. An iNAV has it in its trajectory."""

    def convert(self, block: Block | None) -> Readouts | None:
        if block is None:
            return None
        if self.axis is None:
            return self.alignment.apply(self.scaler.convert(block))
        scaled = self.scaler.convert(self.axis.without_false_kz(block))
        return self.alignment.apply(self.axis.with_kz(scaled, block))


class BeatConverter:
    """Takes the geometry and the trajectory's unit from a scan's opening, and converts every beat with them.

    It keeps none of the opening's samples, so that they can be freed.
    """

    def __init__(
        self, opening: Opening, reader: BeatReader, header: Header, options: InputOptions, journal: Journal
    ) -> None:
        """Raises InputError if the imaging cannot be used. If only the iNAVs cannot, `inav_fault` says why."""
        if (axis := opening.axis) is None:
            raise InputError(reader.why_no_imaging())
        self._axis, self._header, self._options, self._journal = axis, header, options, journal
        first = next(beat.imaging for beat in opening.beats if beat.imaging)
        self.first_head = first.head
        """The header of the first imaging readout, whose geometry stands for the whole scan."""
        self.grid, self.recon_grid = axis.encoding.encoded, axis.encoding.recon
        self.placement = Placement.from_head(first.head, journal, header.table_offset_mm)
        self.position_mm = tuple((self.placement.axes @ self.placement.position_mm).tolist())
        """The centre of the field of view, from the isocentre and along slice, phase and read."""
        self.to_gradient_axes = to_gradient_axes(first.head, header.text("measurementInformation/patientPosition"))
        if axis.source != TRAJECTORY and (first.columns > 2 or self.grid.shape[0] > 1):
            journal.infer("kz_from", axis.source)
        warn_of_unchecked_geometry(header, options, journal)
        try:
            scaler = imaging_scaler(opening.reach, axis.trajectory_grid, options, journal)
        except InputError as error:
            raise InputError(f"{error}{axis.doubt}") from None
        self.imaging = BlockConverter(scaler, Alignment(first.head, self.placement, options), _dwell_us(first), axis)

        inavs = [beat.inav for beat in opening.beats if beat.inav]
        self.has_inav, self.inav_fault = bool(inavs), ""
        try:
            self.inav = self._inav_converter(inavs, reader.grids) if inavs else None
        except InputError as error:
            self.inav, self.inav_fault = None, str(error)
        self.inav_grid = self.inav.scaler.scaling.grid if self.inav else None

    def convert(self, beat: BlockBeat) -> Heartbeat:
        """Convert one beat. Its iNAV is dropped if the scan's iNAVs cannot be used."""
        if beat.imaging and has_moved(beat.imaging.head, self.first_head):
            self._journal.warn(
                Code.GEOMETRY_CHANGED,
                "The imaging readouts' position or directions change during the scan, and all are taken to have the "
                "first's. Several slabs or stations would overlap in the image.",
            )
        imaging = self.imaging.convert(beat.imaging)
        return Heartbeat(beat.time_s, imaging, self.inav.convert(beat.inav) if self.inav else None)

    def check_header(self, opening: Iterable[Heartbeat]) -> None:
        """Warn if the header does not suit the first imaging readouts of the converted `opening`."""
        check_header_fit(
            self._header,
            int(self.first_head["encoding_space_ref"]),
            self._axis.encoding,
            next(beat.imaging for beat in opening if beat.imaging),
            has_inav=self.has_inav,
            unit_shows_voxel=self.imaging.scaler.scaling.is_physical,
            options=self._options,
            journal=self._journal,
        )

    def finish(self) -> None:
        """Check the kz and the unit that the opening suggested against the whole scan."""
        self._axis.finish(self._journal)
        check_whole_scan(self.imaging.scaler, self._options, self._journal)

    def _inav_converter(self, blocks: list[Block], grids: Grids) -> BlockConverter:
        """Return the converter that the opening's iNAV `blocks` call for. Raises InputError if they cannot be used."""
        # The imaging of a stack is scaled in its plane alone, and the iNAV along all three axes.
        scaling = replace(self.imaging.scaler.scaling, basis=self.grid, grid=self.grid)
        alignment = Alignment(blocks[0].head, self.placement, self._options)
        own, claimed = grids.inav(blocks[0].head, self.first_head, self.grid)
        scaler = inav_scaler(blocks, own, claimed, scaling, self._options, self._journal)
        return BlockConverter(scaler, alignment, _dwell_us(blocks[0]))


def _dwell_us(block: Block) -> float:
    return float(block.head["sample_time_us"])
