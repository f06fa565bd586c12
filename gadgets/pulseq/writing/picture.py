"""Draw one heartbeat of a sequence, two of its TRs, and the k-space that it covers."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from gadgets.pulseq.writing.builder import CONES, WAIT, Builder
from gadgets.pulseq.writing.waveforms import Waveforms
from nrmc_core.arrays import RealArray
from nrmc_core.sequence.cones import Cones
from nrmc_core.sequence.design import Design

_CONES_AT_ONCE = 1000
"""The cones whose trajectories are computed together. It only bounds the memory."""
_CUT_CELLS = 0.5
"""Samples within this distance of a plane, in cells of k-space, are drawn in it. That makes a cut one cell thick."""


def draw_sequence(path: Path, built: Builder, waveforms: Waveforms) -> None:
    """Save a PNG picture of the last heartbeat that `built` holds, above the k-space of the whole design."""
    figure = Figure(figsize=(13, 8), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(1.4, 1), squeeze=False)[:, 0]
    _draw_beat(top, built, waveforms)
    _draw_kspace(bottom, built.design)
    figure.savefig(path, dpi=110, format="png")


def _draw_beat(figure: SubFigure, built: Builder, waveforms: Waveforms) -> None:
    windows_s = built.windows_s
    axes = figure.subplots(2, 2, sharex="col", sharey="row", width_ratios=(3, 1.4), height_ratios=(1, 1.6))
    # A beat opens with its trigger. A sequence without one is drawn from its first cones.
    origin_s = windows_s.get(WAIT, windows_s[CONES])[0]
    shown = {name: span for name, span in windows_s.items() if span[0] > origin_s or name == CONES}
    _draw_events(axes[:, 0], waveforms, origin_s, min(shown.values())[0] - built.tr_s, built.now_s)
    cones_s, end_s = windows_s[CONES]
    close_s = cones_s + built.tr_s * max(round((end_s - cones_s) / built.tr_s) // 3 - 1, 0)
    _draw_events(axes[:, 1], waveforms, origin_s, close_s, close_s + 2 * built.tr_s)
    for number, (name, span_s) in enumerate(shown.items()):
        start_ms, end_ms = 1e3 * (np.array(span_s) - origin_s)
        axes[0, 0].axvspan(start_ms, end_ms, color="0.5", alpha=0.07 + 0.1 * (number % 2), linewidth=0)
        place = (start_ms + end_ms) / 2, 1.02 + 0.1 * (number % 2)
        axes[0, 0].text(*place, name, ha="center", fontsize=9, transform=axes[0, 0].get_xaxis_transform())
    axes[0, 1].set_title("two TRs", fontsize=10)
    axes[0, 0].set_ylabel("B1 (uT)")
    axes[1, 0].set_ylabel("gradient (mT/m)")
    axes[1, 1].legend(["x", "y", "z"], ncols=3, loc="lower right", frameon=False, columnspacing=1)


def _draw_kspace(figure: SubFigure, design: Design) -> None:
    cuts = [("all cones", design.imaging, 1), ("all cones", design.imaging, 0)]
    cuts += [("iNAV", design.inav, 1)] if design.inav else []
    first, *panels = figure.subplots(1, 1 + len(cuts))
    stride, title = (design.beats, "one beat's cones") if design.inav else (design.imaging.count // 20, "some cones")
    for cone in 1e3 * design.imaging.trajectory_per_mm(design.sample_times_s, slice(None, None, stride)):
        first.plot(cone[:, 2], cone[:, 0], linewidth=0.8)
    first.set(title=title, xlabel="kx (1/m)", ylabel="kz (1/m)", aspect=1)
    for panel, (name, cones, across) in zip(panels, cuts, strict=True):
        _draw_cut(panel, name, cones, design.sample_times_s, across)


def _draw_events(axes: np.ndarray, waveforms: Waveforms, origin_s: float, start_s: float, end_s: float) -> None:
    """Draw B1 and the gradients on two `axes`, from `start_s` to `end_s`, with time counted from `origin_s`."""
    for times_s, b1_ut in waveforms.pulses:
        if start_s <= times_s[0] <= end_s:
            axes[0].fill_between(1e3 * (times_s - origin_s), b1_ut, color="C3", linewidth=0.5)
    shown = (waveforms.times_s >= start_s) & (waveforms.times_s <= end_s)
    axes[1].plot(1e3 * (waveforms.times_s[shown] - origin_s), waveforms.mt_per_m[shown], linewidth=0.6)
    axes[1].set(xlabel="time (ms)", xlim=1e3 * (np.array([start_s, end_s]) - origin_s))


def _draw_cut(panel: Axes, name: str, cones: Cones, times_s: RealArray, across: int) -> None:
    """Draw the samples in the plane through the centre of k-space whose normal is `across`: 0 slice, 1 phase."""
    for first in range(0, cones.count, _CONES_AT_ONCE):
        per_mm = cones.trajectory_per_mm(times_s, slice(first, first + _CONES_AT_ONCE))
        near = 1e3 * per_mm[abs(per_mm[..., across]) * cones.grid.fov_mm[across] < _CUT_CELLS]
        panel.plot(
            near[:, 2], near[:, 1 - across], ".", color="C0", markersize=40 / max(cones.grid.shape), markeredgewidth=0.2
        )
    panel.set(title=f"{name}, at k{'zy'[across]} = 0", xlabel="kx (1/m)", ylabel=f"k{'yz'[across]} (1/m)", aspect=1)
