"""Follow the RF pulses of a Pulseq file, to find each readout's origin in k-space, its phase and its slice."""

from dataclasses import dataclass

import numpy as np

from gadgets.pulseq.blocks import Blocks
from gadgets.pulseq.events import EXCITATION, REFOCUSING, UNDEFINED
from gadgets.pulseq.rows import unique_rows, with_row_0
from nrmc_core.arrays import IntArray, RealArray

_LEAST_REFOCUSING_DEGREES = 45.0
"""A pulse of unstated use with a smaller flip angle is an excitation. It is a judgement, well under 90 degrees."""
_USUALLY_REFOCUSING_DEGREES = 100.0
"""A larger pulse that no readout follows is taken to refocus. It lies just above the 90 degrees of an excitation."""
_DECISIVE_RADIUS_RATIO = 0.8
"""A pulse refocuses if that brings the mean |k| of its readouts under this fraction of what an excitation gives.

It is a judgement, far enough below 1 that a tie counts as an excitation.
"""
_TIME_STEP_S = 1e-6
"""The step of the central difference that gives the gradient at a pulse's centre. It is below any gradient raster."""


@dataclass(frozen=True)
class Echoes:
    """What the preceding RF pulses do to each readout. Arrays are [readout] unless stated."""

    pulse: IntArray
    """The number of exciting or refocusing pulses before it. A readout with 0 holds only noise."""
    origin_per_m: RealArray
    """[readout, 3] the gradient area at which its signal is at the centre of k-space: k = area - origin."""
    phase: RealArray
    """The phase that the pulses give its signal, in radians."""
    slice_hz: RealArray
    """The frequency offset of its excitation."""
    selection_hz_per_m: RealArray
    """[readout, 3] the gradient during its excitation."""


def follow_pulses(blocks: Blocks, middles_s: RealArray, areas_per_m: RealArray) -> Echoes:
    """Return the `Echoes` of readouts whose middles lie at `middles_s`, with gradient areas [readout, time, 3].

    An excitation resets k to 0, so the origin becomes the area at the pulse's centre. A refocusing pulse negates k:

        origin' = 2 * area_at_pulse - origin
        phase' = 2 * pulse_phase - phase - pi

    Pulses that only prepare the signal, such as a fat saturation, are passed over.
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
    frequencies_hz = np.pad(pulses.slice_hz[rows], (1, 0))
    selections = with_row_0((after - before) / (2 * _TIME_STEP_S))
    excited = excitation[count]
    return Echoes(count, origins[count], phases[count], frequencies_hz[excited], selections[excited])


def _refocuses(following: RealArray, as_excitation: RealArray, as_refocusing: RealArray, degrees: float) -> bool:
    """Whether a pulse of unstated use refocuses, as must be guessed for every file before format 1.5.

    Flip angles mislead, but readouts keep near the centre of k-space. So the gradient areas of the `following` readouts
    are measured from the origin that each use would give, and the nearer one wins.
    """
    if not len(following):  # If this is wrong, the next excitation starts afresh.
        return degrees > _USUALLY_REFOCUSING_DEGREES
    excited, refocused = (np.linalg.norm(following - each, axis=-1).mean() for each in (as_excitation, as_refocusing))
    return bool(refocused < _DECISIVE_RADIUS_RATIO * excited)
