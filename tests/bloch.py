"""A Bloch simulation of a few spins through a Pulseq file, as `pypulseq` reads it."""

import numpy as np

SPINS = 24
"""Along a few mm, for the spoilers to act on."""
STEP_S = 20e-6


def first_samples(sequence, tissues, slice_m=0.0, b1=1.0):
    """[beat, readout, tissue] the signal as each readout starts. A tissue is T1 and T2 in s, and its Hz."""
    t1_s, t2_s, offset_hz = np.array(tissues, float).T[..., None]
    places_m = 2e-3 * (np.random.default_rng(0).permuted(np.tile(np.arange(SPINS), (3, 1)), axis=1) / SPINS - 0.5)
    places_m[2] += slice_m
    across, along = np.zeros((len(t1_s), SPINS), complex), np.ones((len(t1_s), SPINS))
    beats, since_trigger_s = [], 0.0

    def wait(time_s, area_per_m):
        nonlocal across, along
        across = across * np.exp(-time_s / t2_s - 2j * np.pi * (offset_hz * time_s + area_per_m @ places_m))
        along = 1 + (along - 1) * np.exp(-time_s / t1_s)

    def tip(radians):
        nonlocal across, along
        axis, cos, sin = np.exp(1j * np.angle(radians)), np.cos(abs(radians)), np.sin(abs(radians))
        turned = across / axis
        across = (turned.real + 1j * (turned.imag * cos + along * sin)) * axis
        along = along * cos - turned.imag * sin

    for number, duration_s in sequence.block_durations.items():
        block = sequence.get_block(number)
        if hasattr(block, "trigger"):
            wait(1 - since_trigger_s, np.zeros(3))
            beats, since_trigger_s = [*beats, []], 0.0
        since_trigger_s += duration_s
        if block.adc and beats:
            beats[-1].append(across.mean(axis=1) * np.exp(1j * block.adc.phase_offset))
        times_s, turns = np.array([0, duration_s]), []
        if rf := block.rf:
            steps = rf.signal * np.exp(-1j * (rf.phase_offset + 2 * np.pi * rf.freq_offset * rf.t))
            turns = b1 * 2 * np.pi * steps.reshape(-1, round(STEP_S / (rf.t[1] - rf.t[0]))).mean(axis=1) * STEP_S
            times_s = np.r_[0, rf.delay + STEP_S * (np.arange(len(turns)) + 0.5), duration_s]
        areas = np.column_stack([_areas(each, times_s) for each in (block.gx, block.gy, block.gz)])
        for step, (time_s, area) in enumerate(zip(np.diff(times_s), np.diff(areas, axis=0), strict=True)):
            wait(time_s, area)
            if step < len(turns):
                tip(turns[step])
    return np.array([beat for beat in beats if beat])


def _areas(gradient, times_s):
    if gradient is None:
        return 0 * times_s
    if gradient.type == "trap":  # None is played during a pulse.
        return gradient.area * (times_s > 0)
    corners_s = gradient.delay + gradient.tt
    fine_s = np.union1d(corners_s, times_s)
    values = np.interp(fine_s, corners_s, gradient.waveform, 0, 0)
    return np.interp(times_s, fine_s, np.r_[0, np.cumsum(np.diff(fine_s) * (values[1:] + values[:-1]) / 2)])
