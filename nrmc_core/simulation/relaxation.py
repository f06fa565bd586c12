"""How strong water and fat are in each readout, and each beat as a whole."""

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.simulation.parameters import Scanner
from nrmc_core.simulation.playout import Block

FAT_T1_S = 0.27
FAT_LEFT = 0.04
"""The share of fat's signal that its saturation leaves."""
FADING_S = 0.12
"""The time constant with which water's signal settles over a beat."""
JUMP_AT = 0.6
"""The share of the scan after which the receiver's gain jumps."""


def water_signal(block: Block, imaging: Block, scanner: Scanner) -> ComplexArray:
    """[cone, sample]. Its strength is 1 on average over the imaging."""
    length_s = len(imaging.start_times_s) * scanner.repetition_ms / 1e3

    def strength(of: Block) -> RealArray:
        since_s = of.start_times_s - (of.start_times_s[0] if scanner.inav_first else 0)
        return (1 - scanner.fading) ** (np.expm1(-since_s / FADING_S) / np.expm1(-length_s / FADING_S))

    return np.outer(strength(block) / strength(imaging).mean(), precession(scanner.centre_hz, block.sample_times_s))


def fat_signal(block: Block, imaging: Block, scanner: Scanner) -> ComplexArray:
    """[cone, sample] relative to blood."""
    turning = precession(scanner.centre_hz + scanner.fat_hz, block.sample_times_s)
    return np.outer(fat_strength(block, imaging, scanner), turning)


def fat_strength(block: Block, imaging: Block, scanner: Scanner) -> RealArray:
    """[cone]. Fat is saturated as the imaging begins, so an iNAV before that sees all of it."""
    since_s = block.start_times_s - imaging.start_times_s[0]
    return scanner.fat * (1 - (1 - FAT_LEFT) * np.exp(-since_s / FAT_T1_S) * (since_s >= 0))


def beat_gains(times_s: RealArray, scanner: Scanner) -> ComplexArray:
    """[beat] from the recovery since the beat before, and the receiver's jump."""
    gains = np.ones(len(times_s), np.complex64)
    if scanner.recovery_s and len(times_s) > 1:
        recovered = -np.expm1(-np.diff(times_s) / scanner.recovery_s)
        gains[1:] = recovered / recovered.mean()
    gains[round(JUMP_AT * len(gains)) :] *= scanner.receiver_jump
    return gains


def precession(frequency_hz: RealArray | float, times_s: RealArray | float) -> ComplexArray:
    return np.asarray(np.exp(-2j * np.pi * frequency_hz * times_s), np.complex64)
