"""What the RF pulses of a Pulseq file do to each readout: where its k-space starts, its phase and its slice."""

from dataclasses import dataclass

import numpy as np

from gadgets.pulseq.blocks import Blocks
from gadgets.pulseq.events import EXCITATION, REFOCUSING, UNDEFINED
from gadgets.pulseq.rows import unique_rows, with_row_0
from nrmc_core.arrays import IntArray, RealArray

_LEAST_REFOCUSING_DEGREES = 45.0
_USUALLY_REFOCUSING_DEGREES = 100.0
_CLEARLY_NEARER = 0.8
_TIME_STEP_S = 1e-6


@dataclass(frozen=True)
class Echoes:
    """Each is [readout]."""

    pulse: IntArray
    """Counts the pulses that made its signal, or its noise if there was none: then it is 0."""
    origin_per_m: RealArray
    """[readout, 3] the area of the gradients at which it is at the centre of k-space."""
    phase: RealArray
    """In radians."""
    slice_hz: RealArray
    """The excitation's frequency."""
    selection_hz_per_m: RealArray
    """[readout, 3] the gradient during the excitation."""


def follow_pulses(blocks: Blocks, middles_s: RealArray, areas_per_m: RealArray) -> Echoes:
    """For readouts that are half done at `middles_s`, and during which the gradients reach `areas_per_m`.

    Those are [readout, time, 3]. Pulses that only prepare the signal are passed over.
    """
    pulses = blocks.pulses
    played = np.flatnonzero((blocks.pulse > 0) & np.isin(pulses.use[blocks.pulse], (UNDEFINED, EXCITATION, REFOCUSING)))
    rows = blocks.pulse[played]
    centres_s, centre = unique_rows(pulses.centre_s[rows])
    before, at, after = blocks.areas_per_m(played, centres_s + _TIME_STEP_S * np.arange(-1, 2), centre).swapaxes(0, 1)
    count = np.searchsorted(blocks.start_s[played] + pulses.centre_s[rows], middles_s)
    first_readouts = np.searchsorted(count, np.arange(len(played) + 1) + 1)

    # Row 0 stands for the time before any pulse.
    origins = with_row_0(at)
    phases, excitation = np.pad(pulses.phase[rows], (1, 0)), np.arange(len(played) + 1)
    uses, degrees = pulses.use[rows], pulses.degrees[rows]
    may_refocus = (uses == REFOCUSING) | ((uses == UNDEFINED) & (degrees >= _LEAST_REFOCUSING_DEGREES))
    for pulse in (np.flatnonzero(may_refocus[1:]) + 1).tolist():
        mirrored = 2 * at[pulse] - origins[pulse]
        following = areas_per_m[first_readouts[pulse] : first_readouts[pulse + 1]]
        if uses[pulse] == REFOCUSING or _refocuses(following, at[pulse], mirrored, degrees[pulse]):
            origins[pulse + 1], excitation[pulse + 1] = mirrored, excitation[pulse]
            phases[pulse + 1] = 2 * phases[pulse + 1] - phases[pulse] - np.pi
    frequencies_hz = np.pad(pulses.frequency_hz[rows], (1, 0))
    selections = with_row_0((after - before) / (2 * _TIME_STEP_S))
    excited = excitation[count]
    return Echoes(count, origins[count], phases[count], frequencies_hz[excited], selections[excited])


def _refocuses(following: RealArray, as_excitation: RealArray, as_refocusing: RealArray, degrees: float) -> bool:
    """For a pulse of unstated use. Flip angles mislead, but readouts keep near the centre of k-space."""
    if not len(following):  # If this is wrong, the next excitation starts afresh.
        return degrees > _USUALLY_REFOCUSING_DEGREES
    excited, refocused = (np.linalg.norm(following - each, axis=-1).mean() for each in (as_excitation, as_refocusing))
    return bool(refocused < _CLEARLY_NEARER * excited)
