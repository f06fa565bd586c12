"""End-expiration and the signs of the axes, from the chest wall."""

from dataclasses import replace

import numpy as np
import pytest
from input_forms import Form, warning_codes
from scipy.spatial.transform import Rotation
from scipy.special import expit

import nrmc
from nrmc_core import Grid, Settings, Trace
from nrmc_core.motion.binning import bin_beats
from nrmc_core.simulation import PROTOCOLS, Scanner, Subject, simulate

GRID = Grid((12, 30, 36), (120.0, 240.0, 288.0))
RESTING = np.sin(np.arange(60) * 0.7) ** 4
"""The depth of breath of a subject who pauses after breathing out."""


def trace_of(depths, lift_mm=3.0):
    """An elliptic wall whose front lifts, around a ball that sinks by 12 mm."""
    up, back, left = np.meshgrid(*GRID.axes_mm(), indexing="ij")

    def image(depth):
        below_skin_mm = 90 * (1 - np.hypot((back + lift_mm * depth * (back < 0)) / 90, left / 120))
        ball = expit((35 - np.sqrt((up + 12 * depth) ** 2 + back**2 + left**2)) / 3)
        return 0.5 * expit(below_skin_mm / 3) * expit((18 - below_skin_mm) / 3) + ball

    noise = 0.02 * np.random.default_rng(0).normal(size=(len(depths), *GRID.shape))
    return Trace(
        np.outer(depths, [-12, 0, 0]), None, list(abs(np.array([image(each) for each in depths]) + noise)), GRID
    )


def binned(trace, sorted_into=None):
    count = len(trace.shifts_mm)
    return bin_beats(trace, np.arange(count, dtype=float), np.ones(count, bool), Settings(), False, sorted_into)


@pytest.mark.parametrize("depths", [RESTING, 1 - RESTING], ids=["pauses when out", "pauses when in"])
@pytest.mark.parametrize("mirror", [1, -1])
def test_end_expiration_is_where_the_chest_wall_is_in(depths, mirror):
    trace = trace_of(depths)
    trace = replace(
        trace, shifts_mm=mirror * trace.shifts_mm, images=[each[::mirror, ::mirror, ::mirror] for each in trace.images]
    )
    for breathing in binned(trace), binned(trace, (3 * (1 - depths)).round().astype(int)):
        assert depths[breathing.bins == 0].mean() < 0.2
        assert breathing.chest_wall.tolist() == [0, -mirror, 0]


def test_beats_without_an_image_are_passed_over():
    trace = trace_of(1 - RESTING)
    breathing = binned(replace(trace, images=[None, *trace.images[1:]]))
    assert breathing.chest_wall.tolist() == [0, -1, 0]


def test_a_wall_at_rest_leaves_the_choice_to_where_the_subject_dwells():
    breathing = binned(trace_of(1 - RESTING, lift_mm=0))
    assert breathing.chest_wall is None
    assert RESTING[breathing.bins == 0].mean() < 0.2


OBLIQUE = Rotation.from_euler("xyz", [20, -25, 30], degrees=True).as_matrix()
CASES = {
    "right": (np.eye(3), "HFS", False),
    "oblique, and feet first": (OBLIQUE, "FFS", False),
    "the heart on the right": (np.diag([-1, 1, 1]), "HFS", False),
    "prone, so that the back lifts": (np.diag([-1, -1, 1]), "HFP", False),
    "front to back": (np.diag([1, -1, 1]), "HFS", True),
    "head to foot": (np.diag([1, 1, -1]), "HFP", True),
    "every axis": (-OBLIQUE, "HFS", True),
}


@pytest.mark.parametrize(("directions", "position", "is_mirrored"), CASES.values(), ids=CASES)
def test_an_image_is_marked_if_its_breathing_runs_the_wrong_way(tiny, tmp_path, directions, position, is_mirrored):
    form = Form.of(tiny[0])
    form.xml = form.xml.replace(b"HFS", position.encode())
    for name, direction in zip(("read_dir", "phase_dir", "slice_dir"), directions, strict=True):
        form.set(name, direction)
    quick = {"motion": "translation", "scanner_corrections": False, "inav_iterations": 2}
    found = nrmc.estimate(
        nrmc.read_scan(form.write(tmp_path / "scan.h5"), trajectory_columns="read,phase,slice"), **quick
    )
    assert (found.status.mirrored, warning_codes(found.journal)) == (is_mirrored, ["mirrored"] * is_mirrored)


def with_axes(scan, order):
    """The same scan, with its slice, phase and read taken in this `order`."""

    def grid(of):
        return Grid(tuple(np.take(of.shape, order)), tuple(np.take(of.fov_mm, order)))

    def block(part):
        return replace(part, trajectory_per_mm=part.trajectory_per_mm[:, order], to_gradient_axes=None)

    beats = [replace(beat, imaging=block(beat.imaging), inav=block(beat.inav)) for beat in scan.beats]
    return replace(scan, grid=grid(scan.grid), inav_grid=grid(scan.inav_grid), beats=beats)


@pytest.mark.parametrize(
    ("order", "left"), [([2, 1, 0], 1), ([1, 2, 0], -1)], ids=["sagittal", "coronal, with the heart on the right"]
)
def test_a_good_slab_of_another_orientation_is_not_marked_although_its_chest_wall_is_seen(tmp_path, order, left):
    scan = simulate(replace(PROTOCOLS["tiny"], states=6), Subject(seed=8), scanner=Scanner(oversampling=1))[0]
    form = Form.of(with_axes(scan, order))
    form.add_to_header("acquisitionSystemInformation", "<systemVendor>SIEMENS</systemVendor>")
    for name, direction in zip(("slice_dir", "phase_dir", "read_dir"), np.diag([left, 1, 1])[::-1][order], strict=True):
        form.set(name, direction)
    quick = {"motion": "translation", "scanner_corrections": False, "inav_iterations": 2}
    found = nrmc.reconstruct(nrmc.read_scan(form.write(tmp_path / "scan.h5"), **quick))
    assert found.result.breathing.chest_wall.tolist() == np.take([0, -1, 0], order).tolist()
    assert warning_codes(found.journal) == ["signs_unchecked"]
