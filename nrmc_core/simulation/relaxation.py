"""The signal of water and fat in each readout. These are simple exponential models, and not a Bloch simulation."""

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.simulation.parameters import Scanner
from nrmc_core.simulation.playout import Block

FAT_T1_S = 0.27
"""A typical T1 of fat at 1.5 T."""
FAT_LEFT = 0.04
"""The share of fat's signal that its saturation leaves. It is chosen to stand for a good saturation."""
FADING_S = 0.12
"""The time constant of water's transient decay. It is chosen close to the length of a beat's cones, so that the decay
is neither a straight line nor over at once.
"""
JUMP_AT = 0.6
"""The share of the scan after which the receiver's gain jumps. It is an arbitrary choice."""


def water_signal(block: Block, imaging: Block, scanner: Scanner) -> ComplexArray:
    """Return water's signal [cone, sample]: its transient decay, with a mean of 1, times its precession."""
    length_s = len(imaging.start_times_s) * scanner.repetition_ms / 1e3

    def strength(of: Block) -> RealArray:
        since_s = of.start_times_s - (of.start_times_s[0] if scanner.inav_first else 0)
        return (1 - scanner.fading) ** (np.expm1(-since_s / FADING_S) / np.expm1(-length_s / FADING_S))

    return np.outer(strength(block) / strength(imaging).mean(), precession(scanner.centre_hz, block.sample_times_s))


def fat_signal(block: Block, imaging: Block, scanner: Scanner) -> ComplexArray:
    """Return fat's signal [cone, sample] relative to blood: its recovery times its precession."""
    turning = precession(scanner.centre_hz + scanner.fat_hz, block.sample_times_s)
    return np.outer(fat_strength(block, imaging, scanner), turning)


def fat_strength(block: Block, imaging: Block, scanner: Scanner) -> RealArray:
    """Return fat's strength [cone] by saturation recovery, `fat (1 - (1 - FAT_LEFT) exp(-t / T1))`.

    Fat is saturated as the imaging begins, so an iNAV before that sees all of it.
    """
    since_s = block.start_times_s - imaging.start_times_s[0]
    return scanner.fat * (1 - (1 - FAT_LEFT) * np.exp(-since_s / FAT_T1_S) * (since_s >= 0))


def beat_gains(times_s: RealArray, scanner: Scanner) -> ComplexArray:
    """Return each beat's gain [beat]: the recovery `1 - exp(-RR / recovery_s)` over its mean, and the gain's jump."""
    gains = np.ones(len(times_s), np.complex64)
    if scanner.recovery_s and len(times_s) > 1:
        recovered = -np.expm1(-np.diff(times_s) / scanner.recovery_s)
        gains[1:] = recovered / recovered.mean()
    gains[round(JUMP_AT * len(gains)) :] *= scanner.receiver_jump
    return gains


def precession(frequency_hz: RealArray | float, times_s: RealArray | float) -> ComplexArray:
    """Return the phase factor `exp(-2 pi i f t)` of an off-resonance f."""
    return np.asarray(np.exp(-2j * np.pi * frequency_hz * times_s), np.complex64)
