"""The breathing trace and the solver's residuals, laid out for the template to draw as SVG."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gadgets.export.report.anatomy import DIRECTIONS, Upright
from nrmc_core.arrays import Array
from nrmc_core.data.result import Breathing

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


def breathing_chart(breathing: Breathing, upright: Upright, followed: str = "Heart") -> Chart:
    """Along the axis on which what is `followed` moves most. Beats whose position is not known are not shown."""
    tracked = np.isfinite(breathing.shifts_mm).all(axis=1)
    shifts_mm, times_s = upright.vectors(breathing.shifts_mm[tracked]), breathing.times_s[tracked]
    axis = shifts_mm.std(axis=0).argmax()
    titles = "Time, s", f"{followed} position {DIRECTIONS[axis]}, mm"
    return _chart(times_s - times_s[0], shifts_mm[:, axis], breathing.bins[tracked], (1120, 260), titles)


def convergence_chart(residuals: Sequence[float]) -> Chart:
    steps, titles = np.arange(1, len(residuals) + 1), ("Step", "Data residual, relative to the data")
    return _chart(steps, np.array(residuals), np.zeros_like(steps), (540, 260), titles)


def _chart(x: Array, y: Array, groups: Array, size: tuple[int, int], titles: tuple[str, str]) -> Chart:
    width, height = size
    across, x_ticks = _axis(x, _LEFT, width - _RIGHT, count=width // 60, smallest_span=1)
    down, y_ticks = _axis(y, height - _BOTTOM, _TOP, count=6, smallest_span=0.001)
    return Chart(*size, *titles, x_ticks, y_ticks, list(zip(across, down, groups.tolist(), strict=True)))


def _axis(
    values: Array, start: int, end: int, count: int, smallest_span: float
) -> tuple[list[float], dict[str, float]]:
    """The positions of `values`, and of about `count` round ticks that enclose them and zero."""
    from matplotlib.ticker import MaxNLocator  # Loaded once the solve has freed its memory.

    low = min(float(values.min()), 0)
    high = max(float(values.max()), 0, low + smallest_span)
    ticks = np.array(MaxNLocator(count, steps=[1, 2, 5, 10], integer=smallest_span >= 1).tick_values(low, high))

    def in_pixels(numbers: Array) -> list[float]:
        pixels: list[float] = np.interp(numbers, ticks[[0, -1]], (start, end)).round(1).tolist()
        return pixels

    return in_pixels(values), {f"{round(tick, 9):zg}": at for tick, at in zip(ticks, in_pixels(ticks), strict=True)}
