import math
import re
from dataclasses import replace

import numpy as np
import pytest
from input_forms import GRID, INAV_GRID, Form, assert_same_beats, plain_scan, warning_codes

from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError

SCAN = plain_scan()
FROM_NORMALISED = {
    ("normalised", "common"): lambda grid: grid.voxel_mm.min() / grid.voxel_mm,
    ("radians", "common"): lambda grid: math.tau * np.divide(grid.shape, max(grid.shape)),
    ("radians", "separate"): lambda grid: math.tau,
    ("cycles_per_fov", None): lambda grid: grid.shape,
    ("per_m", None): lambda grid: 1000 / grid.voxel_mm,
    ("per_cm", None): lambda grid: 10 / grid.voxel_mm,
    ("rad_per_m", None): lambda grid: 1000 * math.tau / grid.voxel_mm,
}


def cube(voxel_mm):
    return Grid((40, 40, 40), (40 * voxel_mm,) * 3)


def without_inav_encoding(form):
    form.xml = re.sub(rb"</encoding>.*</encoding>", b"</encoding>", form.xml, flags=re.DOTALL)
    form.set("encoding_space_ref", 0)
    return form


@pytest.mark.parametrize(("units", "axes"), FROM_NORMALISED)
@pytest.mark.parametrize("inav_grid", [INAV_GRID, Grid((10, 24, 30), (80.0, 140.0, 150.0))])
def test_every_unit_gives_the_plain_trajectory(units, axes, inav_grid):
    scan = plain_scan(GRID, inav_grid)
    form = Form.of(scan)
    form.scale(FROM_NORMALISED[units, axes](GRID), "imaging")
    form.scale(FROM_NORMALISED[units, axes](inav_grid), "inav")
    found, journal = form.split()
    assert_same_beats(found, scan)
    assert (journal.inferred["trajectory_units"], journal.inferred.get("trajectory_axes")) == (units, axes)
    assert_same_beats(form.split(trajectory_units=units, trajectory_axes=axes or "auto")[0], scan)


@pytest.mark.parametrize("common", [False, True])
def test_slightly_unequal_voxels_tell_the_two_scalings_apart(common):
    scan = plain_scan(Grid((40, 40, 40), (50.0, 48.0, 48.0)), None)
    form = Form.of(scan)
    form.scale([0.96 if common else 1, 1, 1])
    assert_same_beats(form.split(motion="none")[0], scan)


def test_normalised_is_not_mistaken_for_cycles_per_mm():
    scan = plain_scan(cube(0.95), None)
    found, journal = Form.of(scan).split(motion="none")
    assert_same_beats(found, scan)
    assert not journal.warnings


@pytest.mark.parametrize("voxel_mm", [0.8, 0.97, 1.03, 1.1, 1.2, 2.5])
def test_cycles_per_mm_must_be_named(voxel_mm):
    scan = plain_scan(cube(voxel_mm), None)
    form = Form.of(scan)
    form.scale(1 / voxel_mm)
    with pytest.raises(InputError, match=r"(?=.*per_mm).*trajectory_units"):
        form.split(motion="none")
    assert_same_beats(form.split(motion="none", trajectory_units="per_mm")[0], scan)


def test_a_loose_fit_that_could_be_cycles_per_mm_warns():
    form = Form.of(plain_scan(cube(1.05), None))
    form.scale(0.9)
    assert warning_codes(form.split(motion="none")[1]) == ["trajectory_units_assumed"]
    assert not form.split(motion="none", trajectory_units="normalised")[1].warnings


def test_two_units_that_fit_are_refused_until_one_is_named():
    scan = plain_scan(cube(1.5), None)
    form = Form.of(scan)
    form.scale(math.tau)
    with pytest.raises(InputError, match=r"radians and as per_cm.*trajectory_units"):
        form.split(motion="none")
    assert_same_beats(form.split(motion="none", trajectory_units="radians")[0], scan)


@pytest.mark.parametrize("voxel_mm", [8.4, 8.6, 9.5, 10.4])
def test_a_written_scan_is_not_mistaken_for_cycles_per_cm(voxel_mm):
    scan = plain_scan(cube(voxel_mm), Grid((20, 20, 20), cube(voxel_mm).fov_mm))
    found, journal = Form.of(scan).split()
    assert_same_beats(found, scan)
    assert (journal.inferred["trajectory_units"], journal.warnings) == ("normalised", [])


def test_a_setting_overrides_the_unit_that_a_header_states():
    form = Form.of(scan := plain_scan(cube(9), None))
    form.scale(10 / 9)
    assert_same_beats(form.split(motion="none", trajectory_units="per_cm")[0], scan)


def test_a_short_trajectory_is_never_stretched():
    form = Form.of(plain_scan(cube(1.2), None))
    form.scale(0.6)
    with pytest.raises(InputError, match=r"no known unit.*trajectory_units"):
        form.split(motion="none")
    scan, journal = form.split(motion="none", trajectory_units="normalised")
    assert np.linalg.norm(scan.beats[0].imaging.trajectory_per_mm, axis=1).max() == pytest.approx(0.25)
    assert warning_codes(journal) == ["trajectory_misfit"]
    with pytest.raises(InputError, match="Correct trajectory_units"):
        form.split(motion="none", trajectory_units="per_m")


@pytest.mark.parametrize("units", ["auto", "normalised"])
def test_one_scale_out_of_the_headers_proportions_is_named(units):
    form = Form.of(plain_scan(GRID, None))
    form.scale([1, 0.2, 0.2])
    with pytest.raises(InputError, match=r"one scale for all axes.*trajectory_axes"):
        form.split(motion="none", trajectory_units=units)


def test_a_later_beat_that_contradicts_the_inference_is_refused():
    form = Form.of(SCAN)
    for each in form.imaging[-1]:
        each.trajectory = each.trajectory * 2
    with pytest.raises(InputError, match=r"later ones.*trajectory_units"):
        form.split()


def test_beats_are_held_until_every_axis_shows_its_scale():
    scan = plain_scan(GRID, None)
    flat = plain_scan(replace(GRID, shape=(1, *GRID.shape[1:])), None)
    scan = replace(scan, beats=[*flat.beats[:6], *scan.beats[6:]])
    form = Form.of(scan)
    form.scale(FROM_NORMALISED["normalised", "common"](GRID))
    assert_same_beats(form.split(motion="none")[0], scan)


def test_further_columns_are_ignored():
    form = Form.of(SCAN)
    for each in form.readouts():
        each.trajectory = np.pad(each.trajectory, ((0, 0), (0, 1)), constant_values=77)
    assert_same_beats(form.split()[0], SCAN)


@pytest.mark.parametrize("own_encoding", [True, False])
def test_inav_scaled_to_the_imaging_matrix(own_encoding):
    form = Form.of(SCAN) if own_encoding else without_inav_encoding(Form.of(SCAN))
    form.scale(0.5, "inav")
    scan, journal = form.split()
    assert journal.inferred["inav_trajectory_scale"] == "imaging"
    assert_same_beats(scan, SCAN)


def test_inav_that_fits_no_matrix_is_refused_unless_it_is_not_needed():
    short, undescribed = Form.of(SCAN), without_inav_encoding(Form.of(SCAN))
    short.scale(0.7, "inav")
    for form in (short, undescribed):
        with pytest.raises(InputError, match="inav_trajectory_scale"):
            form.split()
        assert form.split(motion="none")[0].inav_grid is None
    assert warning_codes(short.split(inav_trajectory_scale="own")[1]) == ["inav_trajectory_misfit"]


@pytest.mark.parametrize("factors", [0, [0, 0.5, 0.5], [0, 0, 0.5]], ids=["all zero", "2D", "1D"])
def test_an_inav_that_does_not_span_the_slab_is_refused_unless_it_is_not_needed(factors):
    form = without_inav_encoding(Form.of(SCAN))
    form.scale(factors, "inav")
    with pytest.raises(InputError, match="no image along every axis"):
        form.split(inav_marker="flag23")
    assert warning_codes(form.split(inav_marker="flag23", motion="none")[1]) == ["inav_unusable"]
