"""Work out, before any data come, all that a sequence says of its readouts: roles, grids, counters and heartbeats."""

from dataclasses import replace

import numpy as np

from gadgets.ingest.axes import ColumnAxes
from gadgets.mrd.acquisition import (
    CALIBRATION,
    CALIBRATION_AND_IMAGING,
    LAST_IN_MEASUREMENT,
    NAVIGATION,
    NOISE,
    PHASE_CORRECTION,
    REVERSED,
    Acquisition,
    InBeat,
)
from gadgets.mrd.header import Header
from gadgets.pulseq.extensions import COUNTER_OF_LABEL
from gadgets.pulseq.grids import INAV_MATRIX, MATRIX, SequenceGrids
from gadgets.pulseq.kinds import ALL_PARTS, ROUNDING_FRACTION, Kind, readout_kinds
from gadgets.pulseq.played_size import played_size
from gadgets.pulseq.sequence import Sequence
from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

_FLAGS = {Kind.NOISE: NOISE, Kind.INAV: NAVIGATION, Kind.NAVIGATOR: PHASE_CORRECTION, Kind.CALIBRATION: CALIBRATION}
_OVERRIDDEN_FLAGS = sum(_FLAGS.values()) | CALIBRATION_AND_IMAGING | REVERSED | LAST_IN_MEASUREMENT
"""The flags that the sequence sets or clears, whatever the raw data say."""
_NEAR_CENTRE = 0.15
"""A point within this fraction of the reach is at the centre of k-space.

It is a judgement. A readout's outline has 9 points, so a spoke through the centre has one within 1/8 of the reach.
"""
_NEGLIGIBLE_PHASE = 0.01
"""RF phases that differ by less than this, in radians, are not corrected. They change the signal by under 1%."""


class Plan:
    """What to do with each readout of a sequence. Raises InputError for a sequence that makes no image.

    Arrays are [readout], over the readouts of the sequence.
    """

    def __init__(self, sequence: Sequence, header: Header, options: InputOptions, journal: Journal) -> None:
        self.sequence, self.kinds = sequence, readout_kinds(sequence, options, journal)
        imaging, inav = (np.flatnonzero(self.kinds == kind) for kind in (Kind.IMAGING, Kind.INAV))
        self.last_used = int(max(imaging[-1], *inav[-1:], 0))
        """The index of the last readout that is imaging or iNAV."""
        axes = ColumnAxes.of(options)
        columns = np.argsort(axes.places)
        grids = SequenceGrids(sequence, imaging, columns, options.fov_mm, journal)
        planned = [grids.of(imaging, MATRIX), *([grids.of(inav, INAV_MATRIX)] if len(inav) else [])]
        is_size_open = options.sequence_match == AUTO and not options.fov_mm
        self._size = played_size(header, planned[0], journal) if is_size_open else 1.0
        self.grids = [Grid(each.shape, tuple(each.fov_mm * self._size**grids.encoded)) for each in planned]
        self._encoded = grids.encoded[list(axes.places)].astype(np.float32)

        self._slice_axis, self._slice_sign = int(columns[0]), axes.signs[0]
        offsets_mm = _slice_offsets_mm(sequence, imaging, self._slice_axis) * self._size ** grids.encoded[0]
        self._slice_mm = np.zeros(len(sequence))
        if "SlicePositions" not in sequence.sections.definitions:  # If it is, the scanner states them itself.
            self._slice_mm[inav], self._slice_mm[imaging] = offsets_mm[0], offsets_mm
        finds_echoes = options.sequence_part.lower() != ALL_PARTS
        self._counters = _encoding_counters(sequence, imaging, offsets_mm, self._encoded, finds_echoes)

        self._phase_factors = _rf_phase_factors(sequence, self.kinds, journal)
        self._adc_shifts_fov = bool(np.isnan(sequence.phase[imaging]).any())
        self._beats = _heartbeat_table(sequence, self.kinds)
        self._duration_s = float(np.ptp(sequence.start_s)) * len(sequence) / max(len(sequence) - 1, 1)
        if self._adc_shifts_fov:
            journal.warn(
                Code.SEQUENCE_SHIFTS_VIEW,
                "The sequence's own ADC events have a frequency offset or a phase modulation. Any shift that this "
                "makes within the plane is in the image, but not in the position that it states.",
            )
        if sequence.label("NOROT")[imaging].any():
            journal.warn(
                Code.SEQUENCE_NOT_ROTATED,
                "The sequence's label NOROT keeps its gradients from turning with the slab, so the image may not have "
                "the orientation that it states.",
            )

    def annotate(self, readout: Acquisition, index: int, repeat: int) -> Acquisition:
        """Return `readout` with the flags, counters, dwell time, heartbeat and trajectory (in 1/m) of readout `index`.

        Its data lose any RF phase that the receiver did not follow, and are centred on the excited slab. `repeat`
        counts the earlier runs of the whole sequence.
        """
        sequence, kind, head = self.sequence, Kind(self.kinds[index]), readout.head.copy()
        flags = _FLAGS.get(kind, 0) | LAST_IN_MEASUREMENT * (index == self.last_used)
        head["flags"] = int(head["flags"]) & ~_OVERRIDDEN_FLAGS | flags
        head["sample_time_us"] = sequence.dwell_s[index] * 1e6
        head["encoding_space_ref"] = kind is Kind.INAV
        if kind not in (Kind.IMAGING, Kind.INAV):
            return replace(readout, head=head, trajectory=np.empty((readout.data.shape[1], 0), np.float32))
        for counter, values in self._counters.items():
            head["idx"][counter] = values[index]
        trajectory = sequence.trajectory_per_m(index) * self._encoded / self._size
        data = readout.data if self._phase_factors is None else readout.data * self._phase_factors[index]
        if offset_mm := float(self._slice_mm[index]):  # The image is centred where it was excited.
            head["position"] += self._slice_sign * offset_mm * head["slice_dir"]
            if not self._adc_shifts_fov:
                data = data * np.exp(2j * np.pi * offset_mm / 1e3 * trajectory[:, self._slice_axis])
        in_beat = None
        if self._beats is not None:
            beat, time_s, inav_readouts = self._beats[index].tolist()
            in_beat = InBeat(int(beat) + repeat * len(sequence), time_s, int(inav_readouts))
        planned_s = float(sequence.start_s[index]) + repeat * self._duration_s
        return Acquisition(head, trajectory, data, in_beat=in_beat, planned_s=planned_s)


def _encoding_counters(
    sequence: Sequence, imaging: IntArray, offsets_mm: RealArray, encoded: RealArray, finds_echoes: bool
) -> dict[str, IntArray]:
    """Return the MRD encoding counters [readout] by name, from the sequence's labels.

    Where the labels do not number the slices, they are numbered by their `offsets_mm` [imaging readout]. With
    `finds_echoes`, unlabelled echoes are numbered by their trajectories.
    """
    labels = dict(sequence.labels)
    if not np.ptp(sequence.label("SLC")[imaging]) and np.ptp(offsets_mm):
        labels["SLC"] = _scattered(np.unique(offsets_mm, return_inverse=True)[1], imaging, len(sequence))
    if not np.ptp(sequence.label("ECO")[imaging]) and finds_echoes:
        labels["ECO"] = _scattered(_echo_numbers(sequence, imaging, encoded), imaging, len(sequence))
    return {counter: labels[label] % 2**16 for label, counter in COUNTER_OF_LABEL.items() if label in labels}


def _scattered(values: IntArray, places: IntArray, count: int) -> IntArray:
    """Return an array of `count` zeros with the `values` put at the `places`."""
    scattered = np.zeros(count, np.intp)
    scattered[places] = values
    return scattered


def _slice_offsets_mm(sequence: Sequence, imaging: IntArray, axis: int) -> RealArray:
    """Return the position [imaging readout] of each excitation along `axis`: frequency offset / selection gradient.

    All are 0 unless every excitation is selective along that axis.
    """
    selection = sequence.echoes.selection_hz_per_m[imaging]
    if not (abs(selection[:, axis]) > 0.99 * np.linalg.norm(selection, axis=1) + 1).all():
        return np.zeros(len(imaging))
    offsets_mm: RealArray = np.round(1e3 * sequence.echoes.slice_hz[imaging] / selection[:, axis], 1)
    return offsets_mm


def _echo_numbers(sequence: Sequence, imaging: IntArray, encoded: RealArray) -> IntArray:
    """Return the echo number [imaging readout], counted from 0 after each RF pulse.

    A readout is a further echo if it retraces the previous one, in either direction. In a non-Cartesian scan it is also
    one if both pass the centre of k-space, unless it merely continues the previous readout.
    """
    outline, pulses = sequence.outline_per_m[imaging] * encoded, sequence.echoes.pulse[imaging]
    reach = abs(outline).max()
    apart = [np.linalg.norm(outline[1:] - each, axis=2).max(axis=1) for each in (outline[:-1], outline[:-1, ::-1])]
    again = np.minimum(*apart) < ROUNDING_FRACTION / 2 * reach
    swept = np.ptp(outline, axis=1).max(axis=0) > _NEAR_CENTRE * reach
    if swept.sum() > 1:  # Spokes may turn from echo to echo, whereas neighbouring lines make one image.
        central = np.linalg.norm(outline[..., swept], axis=2).min(axis=1) < _NEAR_CENTRE * reach
        # One readout may be spread over several ADCs, each of which carries on from the last.
        leaving, entering = outline[:-1, -1] - outline[:-1, -2], outline[1:, 1] - outline[1:, 0]
        gap = np.linalg.norm(outline[1:, 0] - outline[:-1, -1], axis=1)
        carries_on = (gap < _NEAR_CENTRE * reach) & ((leaving * entering).sum(axis=1) > 0)
        again |= central[1:] & central[:-1] & ~carries_on
    again = np.concatenate([[False], again & (pulses[1:] == pulses[:-1])])
    counts = again.cumsum()
    return np.asarray(counts - np.maximum.accumulate(counts * ~again))


def _rf_phase_factors(sequence: Sequence, kinds: IntArray, journal: Journal) -> RealArray | None:
    """Return the factors exp(-i * phase) [readout] that undo the RF phase which the receiver did not follow.

    Returns None if there is nothing to undo, or if the receiver shifts the field of view, which hides its phase.
    """
    used = np.isin(kinds, (Kind.IMAGING, Kind.INAV))
    factors = np.exp(-1j * (sequence.phase - sequence.phase[used][0])).astype(np.complex64)
    if not abs(factors[used] - 1).max() > _NEGLIGIBLE_PHASE:
        return None
    journal.infer("sequence_phase", "the RF's is taken out of the data")
    return factors


def _heartbeat_table(sequence: Sequence, kinds: IntArray) -> RealArray | None:
    """Return the three fields of `InBeat` [readout, 3], with a heartbeat for each trigger.

    Returns None if the triggers do not mark heartbeats: if there are fewer than two, if one is followed by several
    iNAVs, or if the iNAVs never share a trigger with the imaging.
    """
    used = np.flatnonzero(np.isin(kinds, (Kind.IMAGING, Kind.INAV)))
    _, firsts, beat = np.unique(sequence.triggers[used], return_index=True, return_inverse=True)
    is_inav: Mask = kinds[used] == Kind.INAV
    opens_inav = is_inav & (np.diff(is_inav, prepend=False) | (np.diff(beat, prepend=-1) > 0))
    has_both = (np.bincount(beat, is_inav) > 0) & (np.bincount(beat, ~is_inav) > 0)
    if len(firsts) < 2 or np.bincount(beat, opens_inav).max() > 1 or (is_inav.any() and not has_both.any()):
        return None
    table, starts_s = np.zeros((len(sequence), 3)), sequence.start_s[used]
    table[used] = np.column_stack([beat, starts_s - starts_s[firsts][beat], np.bincount(beat, is_inav)[beat]])
    return table
