import runpy
from pathlib import Path

example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "invert_warp.py"))


def test_gridding_matches_simpleitk_and_fista_undoes_the_warp():
    errors = example["errors"](example["inversion"]())
    assert errors["warped by gridding"] < 5e-3
    assert errors["wavelet-FISTA"] < errors["negated field"] / 5


def test_gridding_beats_cubic_and_linear_at_half_a_voxel():
    gridding, cubic, linear = example["half_voxel_errors"]().values()
    assert gridding < 1e-3
    assert 10 * gridding < cubic < linear
