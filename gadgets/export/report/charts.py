"""The breathing trace and the solver's residuals, laid out for the template to draw as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gadgets.export.report.anatomy import DIRECTIONS, Upright
from nrmc_core.result import Breathing
from nrmc_core.scan import Array

_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 16, 26, 40
"""Margins, in pixels like all positions here."""


@dataclass(frozen=True)
class Chart:
    width: int
    height: int
    x_title: str
    y_title: str
    x_ticks: dict[str, float]
    y_ticks: dict[str, float]
    """Positions by label, from the lowest value to the highest."""
    points: list[tuple[float, float, int]]
    """x, y and a group, which sets the colour."""


def breathing_chart(breathing: Breathing, upright: Upright) -> Chart:
    """Along the axis on which the heart moves most. Beats without an iNAV have no position to show."""
    tracked = np.isfinite(breathing.shifts_mm).all(axis=1)
    shifts_mm, times_s = upright.vectors(breathing.shifts_mm[tracked]), breathing.times_s[tracked]
    axis = shifts_mm.std(axis=0).argmax()
    titles = "Time, s", f"Heart position {DIRECTIONS[axis]}, mm"
    return _chart(times_s - times_s[0], shifts_mm[:, axis], breathing.bins[tracked], (1120, 260), titles)


def convergence_chart(residuals: Sequence[float]) -> Chart:
    steps, titles = np.arange(1, len(residuals) + 1), ("Step", "Data residual, relative to the data")
    return _chart(steps, np.array(residuals), np.zeros_like(steps), (540, 260), titles)


def _chart(x: Array, y: Array, groups: Array, size: tuple[int, int], titles: tuple[str, str]) -> Chart:
    width, height = size
    across, x_ticks = _axis(x, _LEFT, width - _RIGHT, count=width // 60, smallest_step=1)
    down, y_ticks = _axis(y, height - _BOTTOM, _TOP, count=6, smallest_step=0.001)
    return Chart(*size, *titles, x_ticks, y_ticks, list(zip(across, down, groups.tolist(), strict=True)))


def _axis(
    values: Array, start: int, end: int, count: int, smallest_step: float
) -> tuple[list[float], dict[str, float]]:
    """The positions of `values`, and of about `count` round ticks that enclose them and zero."""
    low, high = min(values.min(), 0), values.max()
    rough = max((high - low) / count, smallest_step)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= rough)
    first = math.floor(low / step)
    ticks = step * np.arange(first, max(math.ceil(high / step), first + 1) + 1)

    def placed(numbers: Array) -> list[float]:
        pixels: Array = np.interp(numbers, ticks[[0, -1]], (start, end))
        return pixels.round(1).tolist()

    return placed(values), {f"{tick:g}": at for tick, at in zip(ticks, placed(ticks), strict=True)}
