"""The sign of k-space, off-centre and oblique slabs, and which encoding space is the imaging's."""

from dataclasses import replace

import numpy as np
import pytest
from input_forms import GRID, Form, assert_same_beats, plain_scan, warning_codes
from scipy.spatial.transform import Rotation

from gadgets.chain import run_chain
from gadgets.mrd.header import parse_header
from nrmc_core.data.scan import Grid, Heartbeat
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

SCAN = plain_scan()
DIRECTIONS = Rotation.from_rotvec([0.9, -0.4, 1.3]).as_matrix()
"""Rows are read, phase and slice."""
POSITION_MM = np.array([31.0, -18.0, 55.0])


def oblique(scan=SCAN):
    form = Form.of(scan)
    form.set("position", POSITION_MM)
    for name, direction in zip(("read_dir", "phase_dir", "slice_dir"), DIRECTIONS, strict=True):
        form.set(name, direction)
    return form


def see_a_point(form, kind, point_mm, sign=-1):
    """Fill in the data of a point at `point_mm` (LPS) from the origin of the data."""
    for beat, block in zip(SCAN.beats, getattr(form, kind), strict=True):
        k_lps = getattr(beat, kind).trajectory_per_mm[:, ::-1] @ DIRECTIONS
        for each, k in zip(block, np.split(k_lps, len(block)), strict=True):
            each.data[:] = np.exp(sign * 2j * np.pi * k @ point_mm)


def assert_point_at(scan, offset_mm):
    for block in (block for beat in scan.beats for block in (beat.imaging, beat.inav)):
        assert block.data.dtype == np.complex64
        model = np.exp(-2j * np.pi * block.trajectory_per_mm @ (DIRECTIONS @ offset_mm)[::-1])
        np.testing.assert_allclose(block.data[0], model, atol=1e-4)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("shift", [False, True])
def test_a_point_lands_where_it_is_in_an_oblique_off_centre_slab(reverse, shift):
    form, offset_mm = oblique(), np.array([7.0, 3.0, -12.0])
    for kind in ("imaging", "inav"):
        see_a_point(form, kind, offset_mm + shift * POSITION_MM, sign=1 if reverse else -1)
    assert_point_at(form.split(reverse_kspace=reverse, shift_to_centre=shift)[0], offset_mm)


def test_an_inav_at_another_position_is_centred_on_the_imaging():
    form, offset_mm, apart_mm = oblique(), np.array([7.0, 3.0, -12.0]), np.array([0.0, 10.0, -5.0])
    form.set("position", POSITION_MM + apart_mm, "inav")
    see_a_point(form, "imaging", offset_mm)
    see_a_point(form, "inav", offset_mm - apart_mm)
    assert_point_at(form.split()[0], offset_mm)


def test_an_inav_with_blank_geometry_takes_the_imagings():
    form = oblique()
    for name in ("position", "read_dir", "phase_dir", "slice_dir"):
        form.set(name, 0, "inav")
    assert_same_beats(form.split()[0], SCAN)


def test_an_inav_in_another_orientation_is_refused_unless_it_is_not_needed():
    form = oblique()
    form.set("read_dir", -DIRECTIONS[0], "inav")
    with pytest.raises(InputError, match="direction vectors differ"):
        form.split()
    assert warning_codes(form.split(motion="none")[1]) == ["inav_unusable"]


@pytest.mark.parametrize(("field", "value"), [("position", POSITION_MM + 5), ("phase_dir", -DIRECTIONS[1])])
def test_a_slab_that_moves_during_the_scan_is_reported(field, value):
    form = oblique()
    form.imaging[7][0].head["read_dir"] = 0
    assert not form.split()[1].warnings
    for each in form.imaging[8] + form.imaging[9]:
        each.head[field] = value
    assert warning_codes(form.split()[1]) == ["geometry_changed"]


def test_memory_is_judged_by_the_imagings_encoding_and_the_readouts_coils():
    form = Form.of(SCAN)
    form.swap_encodings()
    assert_same_beats(form.split()[0], SCAN)
    with pytest.raises(InputError, match=f"{GRID.shape[2]} x 40 x 16 scan with 2 coils .*needs"):
        next(run_chain(parse_header(form.xml), form.readouts(), Settings(memory_limit_gb=0.1), Journal()))


def test_breathing_is_found_when_head_foot_is_the_read_axis(tiny):
    scan, truth = tiny
    order = [1, 2, 0]

    def turned_grid(grid):
        return Grid(*(tuple(values[axis] for axis in order) for values in (grid.shape, grid.fov_mm)))

    def turned(block):
        return replace(block, trajectory_per_mm=block.trajectory_per_mm[:, order])

    beats = [Heartbeat(beat.time_s, turned(beat.imaging), turned(beat.inav)) for beat in scan.beats]
    form = Form.of(replace(scan, grid=turned_grid(scan.grid), inav_grid=turned_grid(scan.inav_grid), beats=beats))
    settings, journal = Settings(motion="translation", iterations=1), Journal()
    (volume,) = run_chain(parse_header(form.xml), form.noise + form.readouts(), settings, journal)

    assert set(warning_codes(journal)) <= {"not_converged"}
    breathing = volume.result.breathing
    assert np.linalg.norm(breathing.heart.centre_mm - np.take(truth.heart_centre_mm, order)) < 15
    error_mm = breathing.shifts_mm - truth.shifts_mm[:, order]
    assert truth.shifts_mm[:, 0].std() > 3
    assert np.linalg.norm(error_mm.std(axis=0)) < 1
    assert np.linalg.norm(error_mm.mean(axis=0)) < 2, "bin 0 is end-expiration"
    assert np.corrcoef(volume.magnitude.ravel(), abs(truth.image).transpose(order).ravel())[0, 1] > 0.9


def test_a_scan_that_cannot_fit_is_refused_before_any_readout():
    with pytest.raises(InputError, match="needs about"):
        next(run_chain(parse_header(Form.of(SCAN).xml), [], Settings(memory_limit_gb=0.1), Journal()))
