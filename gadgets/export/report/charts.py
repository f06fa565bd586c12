"""The breathing trace and the solver's residuals, drawn by Matplotlib as SVG pictures."""

import base64
import colorsys
import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from gadgets.export.report.anatomy import DIRECTIONS, Upright
from nrmc_core.data.result import Breathing

_TEXT, _QUIET, _RULE, _CURVE = "#e6e9ed", "#9aa4b0", "#2d343d", "#58626e"
"""The first three are the colours of assets/style.css."""
_STYLE = {
    "svg.fonttype": "none",  # Labels stay text, in the browser's font.
    "font.size": 13,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), _QUIET),
    **{f"axes.spines.{side}": False for side in ("left", "right", "top", "bottom")},
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": _RULE,
    "ytick.left": False,
    "lines.linewidth": 1,
}
_HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 260, 60, 16, 30, 46
"""A chart's height and its margins, in the page's pixels. A point of Matplotlib's is shown as one pixel."""
_drawing = threading.Lock()
"""Matplotlib's style belongs to the whole process, and a server may write several reports at once."""


@dataclass(frozen=True)
class Chart:
    title: str
    svg: str
    """The picture's file, in base64."""


def bin_colours(count: int) -> list[str]:
    """Return a colour for each respiratory bin, from blue at end-expiration to red at the deepest breath."""
    return [to_hex(colorsys.hsv_to_rgb(hue, 0.68, 0.94)) for hue in np.linspace(0.6, 0, count)]


def breathing_chart(breathing: Breathing, upright: Upright, followed: str) -> Chart:
    """Plot each beat's position in mm against time, along the axis on which what is `followed` moves most.

    A beat has the colour of its bin, or is a cross if it was left out. One whose position is not known is not shown.
    """
    tracked = np.isfinite(breathing.shifts_mm).all(axis=1)
    shifts_mm, bins = upright.vectors(breathing.shifts_mm[tracked]), breathing.bins[tracked]
    axis = shifts_mm.std(axis=0).argmax()
    times_s, positions_mm = breathing.times_s[tracked] - breathing.times_s[tracked][0], shifts_mm[:, axis]
    size = 4 if len(bins) > 200 else 7  # Large dots would hide each other in a long scan.
    with _axes(1120, "Time, s") as (figure, axes):
        axes.plot(times_s, positions_mm, color=_CURVE)
        for bin, colour in enumerate(bin_colours(breathing.bins.max() + 1)):
            axes.plot(times_s[bins == bin], positions_mm[bins == bin], "o", color=colour, ms=size, gid=f"bin-{bin}")
        axes.plot(times_s[bins < 0], positions_mm[bins < 0], "x", color=_TEXT, ms=8, mew=1.5, gid="left-out")
        return _chart(figure, axes, f"{followed} position {DIRECTIONS[axis]}, mm")


def convergence_chart(residuals: Sequence[float]) -> Chart:
    """Plot the relative data residual after each step of the solver."""
    with _axes(540, "Step") as (figure, axes):
        steps = np.arange(1, len(residuals) + 1)
        axes.plot(steps, residuals, "o-", color=_CURVE, mfc=bin_colours(1)[0], mew=0, ms=8, gid="residuals")
        axes.locator_params(axis="x", integer=True)
        return _chart(figure, axes, "Data residual, relative to the data")


@contextmanager
def _axes(width: int, x_title: str) -> Iterator[tuple[Figure, Axes]]:
    """Give a figure `width` pixels wide, and its axes, in the page's style whatever the user's matplotlibrc says."""
    with _drawing, matplotlib.style.context(["default", _STYLE]):
        figure = Figure((width / 72, _HEIGHT / 72))
        figure.subplots_adjust(_LEFT / width, _BOTTOM / _HEIGHT, 1 - _RIGHT / width, 1 - _TOP / _HEIGHT)
        yield figure, figure.add_subplot(xlabel=x_title, xmargin=0.02)


def _chart(figure: Figure, axes: Axes, title: str) -> Chart:
    """Finish and save the picture. Its vertical axis includes zero, so that a small change looks small."""
    axes.axhline(0, color=_RULE, zorder=1)
    axes.set_title(title, loc="left", size="medium", pad=12)
    # Matplotlib would otherwise write the date into the file, and a report holds none.
    figure.savefig(file := io.BytesIO(), format="svg", transparent=True, metadata={"Date": None})
    return Chart(title, base64.b64encode(file.getvalue()).decode("ascii"))
