"""Small scans that run on without a trigger: a blob seen by two coils, and a little noise."""

import numpy as np
from input_forms import Form

from nrmc_core.data.scan import Grid, Heartbeat, Readouts, Scan
from nrmc_core.runtime.journal import Journal

GRID = Grid((16, 24, 24), (160.0, 200.0, 200.0))
SAMPLES, REPETITION_S = 13, 0.0032
_GOLDEN = np.pi * (3 - 5**0.5)


def radial(count, pole_to_pole=False):
    """[readout, sample, 3] centre-out spokes, in cycles per voxel."""
    numbers = np.arange(count)
    heights = np.linspace(1, -1, count) if pole_to_pole else 2 * (numbers * 0.4656 % 1) - 1
    across = np.sqrt(1 - heights**2)
    directions = np.column_stack([heights, across * np.sin(numbers * _GOLDEN), across * np.cos(numbers * _GOLDEN)])
    return directions[:, None] * np.linspace(0, 0.5, SAMPLES)[:, None]


def stack(spokes, partitions_outside=False, order=range(16)):
    """Likewise, for a stack of stars."""
    steps, angles = np.meshgrid(np.array(order) - 8, np.arange(spokes) * _GOLDEN)
    steps, angles = (each.ravel("F" if partitions_outside else "C")[:, None] for each in (steps, angles))
    radii = np.linspace(0, 0.5, SAMPLES)
    return np.stack([steps / 16 + 0 * radii, np.sin(angles) * radii, np.cos(angles) * radii], axis=-1)


def one_block(trajectory, repetition_s=REPETITION_S, **attributes):
    count, per_mm = len(trajectory), (trajectory / GRID.voxel_mm).reshape(-1, 3).astype(np.float32)
    noise = np.random.default_rng(0).normal(size=(2, len(per_mm), 2)).view(complex)[..., 0]
    data = (1000 / (1 + (150 * np.linalg.norm(per_mm, axis=1)) ** 3) + noise).astype(np.complex64)
    starts_s = repetition_s and (repetition_s * np.arange(count)).astype(np.float32)
    return Scan(GRID, [Heartbeat(0.0, Readouts(data, per_mm, [SAMPLES] * count, None, starts_s))], **attributes)


def form_of(trajectory, **options):
    return Form.of(one_block(trajectory, continuous=True, **options))


def read(form, **settings):
    """The start, the beats or frames, the end and the journal."""
    start, *beats, end = form.messages(journal := Journal(), **settings)
    return start, beats, end, journal


def sizes(beats):
    return [len(beat.imaging.lengths) for beat in beats]
