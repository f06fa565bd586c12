"""The first gadget: readouts in, heartbeats out. Its steps are in `gadgets.ingest`."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from gadgets.files.field_map import FieldMap
from gadgets.files.girf import load_girf
from gadgets.ingest.beats import BeatReader
from gadgets.ingest.cleaning import BeatCleaner
from gadgets.ingest.conversion import BeatConverter, with_stated_units
from gadgets.ingest.measured_response import with_response
from gadgets.ingest.opening import hold_back, warn_of_unmarked_inav
from gadgets.ingest.recordings import Recorder
from gadgets.ingest.repeats import RepeatCheck
from gadgets.ingest.saved_order import in_order_of_time
from gadgets.ingest.trajectories.planned import with_planned_trajectories
from gadgets.messages import ScanEnd, ScanMessage, ScanStart
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.header import Header
from gadgets.status import Status
from nrmc_core.data.frames import cut_frames
from nrmc_core.options import AUTO
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions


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
    # 1. Read the files that go with the scan first, so that a bad one is refused before any readout is taken.
    options = with_stated_units(options, header, journal)
    acquisitions, options = with_planned_trajectories(acquisitions, options, journal)
    girf = load_girf(Path(options.girf_file), journal) if options.girf_file else None
    field_map = FieldMap(Path(options.field_map_file)) if options.field_map_file else None
    reader = BeatReader(header, options, journal, follows_motion)
    recorder = Recorder(header, options, reader.clock, journal)

    # 2. Hold back the first beats, and learn from them the geometry, the trajectory's unit and the noise.
    readouts = in_order_of_time(recorder.listen(acquisitions), options, journal)
    held, later = hold_back(reader.read(readouts), reader, header, options, follows_motion)
    converter = BeatConverter(held, reader, header, options, journal)
    if follows_motion and not (converter.has_inav or reader.continuous) and options.inav_marker.lower() == AUTO:
        warn_of_unmarked_inav(held.beats, journal)
    opening = deque(map(converter.convert, held.beats))
    del held  # The opening may be much of the scan.
    converter.check_header(opening)
    cleaner = BeatCleaner(opening, reader, converter, options)
    field_map_hz = field_map.resampled(converter.grid, converter.placement) if field_map else None
    start = ScanStart(
        converter.grid, (), converter.inav_grid, cleaner.noise.samples, header.resonance_hz, field_map_hz,
        reader.continuous, recorder.recordings(), position_mm=converter.position_mm,
        recon_grid=converter.recon_grid, placement=converter.placement, inav_fault=converter.inav_fault,
        lies_supine=header.text("measurementInformation/patientPosition").upper()[2:] in ("", "S"),
    )  # fmt: skip
    yield start

    # 3. Pass on the held beats, each of which can then be freed, and the later ones as they arrive.
    released = (opening.popleft() for _ in range(len(opening)))
    beats = cleaner.clean(chain(released, map(converter.convert, later)))
    if reader.continuous:
        beats = cut_frames(beats, options, journal, stated_repetition_s=header.repetition_s)
    if girf:
        beats = with_response(beats, girf, start, journal)
    repeats = RepeatCheck(converter.grid, options.pick)
    yield from repeats.watch(beats)

    # 4. Report what only the whole scan shows.
    repeats.finish(journal)
    recorder.finish()
    converter.finish()
    cleaner.finish(journal)
    yield ScanEnd(Status().with_marks_of(journal.warnings), recorder.recordings())
