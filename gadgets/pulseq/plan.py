"""All that a sequence says of its scan's readouts, worked out before the first of them comes."""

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
from gadgets.pulseq.extensions import COUNTER_OF_LABEL
from gadgets.pulseq.grids import INAV_MATRIX, MATRIX, SequenceGrids
from gadgets.pulseq.kinds import ALL_PARTS, RESIDUE, Kind, readout_kinds
from gadgets.pulseq.sequence import Sequence
from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

_FLAGS = {Kind.NOISE: NOISE, Kind.INAV: NAVIGATION, Kind.NAVIGATOR: PHASE_CORRECTION, Kind.CALIBRATION: CALIBRATION}
_SETTLED_FLAGS = sum(_FLAGS.values()) | CALIBRATION_AND_IMAGING | REVERSED | LAST_IN_MEASUREMENT
"""The sequence has the last word on these."""
_NEAR_CENTRE = 0.15
_SAME_PHASE = 0.01


class Plan:
    """Raises InputError for a sequence that makes no image. Arrays are [readout] of the sequence."""

    def __init__(self, sequence: Sequence, options: InputOptions, journal: Journal) -> None:
        self.sequence, self.kinds = sequence, readout_kinds(sequence, options, journal)
        imaging, inav = (np.flatnonzero(self.kinds == kind) for kind in (Kind.IMAGING, Kind.INAV))
        self.last_used = int(max(imaging[-1], *inav[-1:], 0))
        """The last readout that is imaging or iNAV."""
        axes = ColumnAxes.of(options)
        columns = np.argsort(axes.places)
        grids = SequenceGrids(sequence, imaging, columns, options.fov_mm, journal)
        self.grids = [grids.of(imaging, MATRIX), *([grids.of(inav, INAV_MATRIX)] if len(inav) else [])]
        self._encoded = grids.encoded[list(axes.places)].astype(np.float32)

        labels = dict(sequence.labels)
        self._slice_axis, self._slice_sign = int(columns[0]), axes.signs[0]
        offsets_mm = _slice_offsets_mm(sequence, imaging, self._slice_axis)
        if not np.ptp(sequence.label("SLC")[imaging]) and np.ptp(offsets_mm):
            labels["SLC"] = _scattered(np.unique(offsets_mm, return_inverse=True)[1], imaging, len(sequence))
        self._slice_mm = np.zeros(len(sequence))
        if "SlicePositions" not in sequence.sections.definitions:  # If it is, the scanner states them itself.
            self._slice_mm[inav], self._slice_mm[imaging] = offsets_mm[0], offsets_mm
        if not np.ptp(sequence.label("ECO")[imaging]) and options.sequence_part.lower() != ALL_PARTS:
            labels["ECO"] = _scattered(_echo_numbers(sequence, imaging, self._encoded), imaging, len(sequence))
        self._counters = {
            counter: labels[label] % 2**16 for label, counter in COUNTER_OF_LABEL.items() if label in labels
        }

        self._phase_factors = _rf_phase_factors(sequence, self.kinds, journal)
        self._adc_shifts_fov = bool(np.isnan(sequence.phase[imaging]).any())
        self._beats = _beats(sequence, self.kinds)
        self._duration_s = float(np.ptp(sequence.start_s)) * len(sequence) / max(len(sequence) - 1, 1)
        if sequence.label("NOROT")[imaging].any():
            journal.warn(
                Code.SEQUENCE_NOT_ROTATED,
                "The sequence's label NOROT keeps its gradients from turning with the slab, so the image may not have "
                "the orientation that it states.",
            )

    def annotate(self, readout: Acquisition, index: int, repeat: int) -> Acquisition:
        """`readout` as nrmc's plain case has it, in cycles per m. It is the sequence's `index`, in its run `repeat`."""
        sequence, kind, head = self.sequence, Kind(self.kinds[index]), readout.head.copy()
        flags = _FLAGS.get(kind, 0) | LAST_IN_MEASUREMENT * (index == self.last_used)
        head["flags"] = int(head["flags"]) & ~_SETTLED_FLAGS | flags
        head["sample_time_us"] = sequence.dwell_s[index] * 1e6
        head["encoding_space_ref"] = kind is Kind.INAV
        if kind not in (Kind.IMAGING, Kind.INAV):
            return replace(readout, head=head, trajectory=np.empty((readout.data.shape[1], 0), np.float32))
        for counter, values in self._counters.items():
            head["idx"][counter] = values[index]
        trajectory = sequence.trajectory_per_m(index) * self._encoded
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


def _scattered(values: IntArray, places: IntArray, count: int) -> IntArray:
    scattered = np.zeros(count, np.intp)
    scattered[places] = values
    return scattered


def _slice_offsets_mm(sequence: Sequence, imaging: IntArray, axis: int) -> RealArray:
    """[imaging readout] where each was excited along the `axis` of the slices; 0 unless all were selected along it."""
    selection = sequence.echoes.selection_hz_per_m[imaging]
    if not (abs(selection[:, axis]) > 0.99 * np.linalg.norm(selection, axis=1) + 1).all():
        return np.zeros(len(imaging))
    offsets_mm: RealArray = np.round(1e3 * sequence.echoes.slice_hz[imaging] / selection[:, axis], 1)
    return offsets_mm


def _echo_numbers(sequence: Sequence, imaging: IntArray, encoded: RealArray) -> IntArray:
    """[imaging readout]. One that goes again where the last one after its pulse did is a further echo."""
    outline, pulses = sequence.outline_per_m[imaging] * encoded, sequence.echoes.pulse[imaging]
    reach = abs(outline).max()
    apart = [np.linalg.norm(outline[1:] - each, axis=2).max(axis=1) for each in (outline[:-1], outline[:-1, ::-1])]
    again = np.minimum(*apart) < RESIDUE / 2 * reach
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
    """[readout] complex factors that undo the pulses' phase, where the receiver does not follow it."""
    used = np.isin(kinds, (Kind.IMAGING, Kind.INAV))
    factors = np.exp(-1j * (sequence.phase - sequence.phase[used][0])).astype(np.complex64)
    if not abs(factors[used] - 1).max() > _SAME_PHASE:
        return None
    journal.infer("sequence_phase", "the RF's is taken out of the data")
    return factors


def _beats(sequence: Sequence, kinds: IntArray) -> RealArray | None:
    """[readout, 3] of `InBeat`; None unless each trigger opens one beat, with at most one iNAV."""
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
