"""Join raw data to their Pulseq file, so that the rest of the chain sees an ordinary scan with a trajectory."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from pathlib import Path

from gadgets.ingest.saved_order import in_order_of_time
from gadgets.mrd.acquisition import Acquisition
from gadgets.mrd.flags import non_imaging_flags
from gadgets.mrd.header import Encoding, Header
from gadgets.pulseq.identity import NoSequence, check_signature, find_sequence
from gadgets.pulseq.matching import Matcher
from gadgets.pulseq.plan import Plan
from gadgets.pulseq.sequence import read_sequence
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.runtime.checksums import record_of
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings


def with_sequence(
    header: Header, acquisitions: Iterable[Acquisition], settings: Settings, journal: Journal
) -> tuple[Header, Iterable[Acquisition], Settings]:
    """Return the header, readouts and settings with what the scan's Pulseq file says of them filled in.

    The header gets the sequence's grids, and each readout its trajectory in 1/m, its role and its heartbeat. Nothing
    changes if `sequence_path` is not set, or is a folder without this scan's sequence; the scan then needs a trajectory
    from elsewhere.
    """
    if not settings.sequence_path:
        return header, acquisitions, settings
    path = Path(settings.sequence_path)
    if path.is_dir():
        try:
            path = find_sequence(path, header, settings.sequence_name)
        except NoSequence as lack:
            if not settings.trajectory_file:
                acquisitions = _with_own_trajectory(acquisitions, lack)
            return header, acquisitions, settings
        journal.infer("sequence_in_folder", record_of("sequence_path", str(path)))
    elif settings.trajectory_file:
        raise InputError("A sequence and a trajectory_file both give the trajectory. Leave one of them out.")
    with journal.timed("sequence"):
        sequence = read_sequence(path, header.resonance_hz)
        if settings.sequence_match == AUTO:
            check_signature(header, sequence.sections, journal)
        journal.infer("sequence_signature", sequence.sections.true_signature)
        plan = Plan(sequence, header, settings, journal)
    root = copy(header.root)
    root[:] = [element for element in root if element.tag != "encoding"]
    header = replace(header, root=root, encodings=tuple(Encoding(grid, grid, "other") for grid in plan.grids))
    as_joined = replace(
        settings, trajectory_file="", trajectory_units="per_m", inav_marker="flag23", inav_trajectory_scale="imaging",
        kz_from="trajectory" if plan.grids[0].shape[0] > 1 else "none",
    )  # fmt: skip
    as_played = in_order_of_time(acquisitions, as_joined, journal)
    return header, Matcher(plan, header, settings, journal).annotate(as_played), as_joined


def _with_own_trajectory(acquisitions: Iterable[Acquisition], otherwise: InputError) -> Iterator[Acquisition]:
    """Pass the readouts on, but raise `otherwise` if the first imaging readout carries no trajectory."""
    is_settled = False
    for readout in acquisitions:
        if not is_settled and readout.data.size and not non_imaging_flags(readout):
            if not readout.trajectory.size:
                raise otherwise
            is_settled = True
        yield readout
