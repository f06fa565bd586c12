import runpy
from pathlib import Path

import matplotlib.image
import pytest


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


@pytest.mark.parametrize(
    ("name", "arguments", "gain"),
    [
        ("whole_scan", ["tiny"], 1.5),
        ("own_motion_source", ["tiny"], 1.5),
        ("own_solver", [], 10),
        ("from_arrays", ["tiny"], 1.5),
    ],
)
def test_an_example_draws_its_figure_and_its_correction_helps(tmp_path, name, arguments, gain):
    uncorrected, corrected = example(name)["main"](tmp_path / "figure.png", *arguments).values()
    assert corrected < uncorrected / gain
    assert matplotlib.image.imread(tmp_path / "figure.png")[..., 0].std() > 0.1


def test_the_sweep_finds_a_weight_between_too_little_and_too_much(tmp_path):
    errors = example("sweep_weight")["main"](tmp_path / "figure.png", "tiny")
    assert errors[0.04] < min(errors[0], errors[0.3])
    assert matplotlib.image.imread(tmp_path / "figure.png")[..., 0].std() > 0.1


def test_gridding_matches_simpleitk_and_fista_undoes_the_warp(tmp_path):
    errors = example("invert_warp")["main"](tmp_path / "figure.png")
    assert errors["warped by gridding"] < 5e-3
    assert errors["wavelet-FISTA"] < errors["negated field"] / 5
    assert matplotlib.image.imread(tmp_path / "figure.png")[..., 0].std() > 0.1


def test_gridding_beats_cubic_and_linear_at_half_a_voxel():
    gridding, cubic, linear = example("invert_warp")["half_voxel_errors"]().values()
    assert gridding < 1e-3
    assert 10 * gridding < cubic < linear
