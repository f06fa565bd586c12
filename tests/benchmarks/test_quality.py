"""The quality benchmark's methods, on a scan small enough for every run."""

import runpy
from pathlib import Path

from stages import estimated, started

from nrmc_core import Settings
from nrmc_core.pipeline import solve
from nrmc_core.simulation import PROTOCOLS, Subject, image_errors, simulate

quality = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "quality.py"))


def test_the_methods_keep_their_order():
    scores = quality["scores"](*quality["images"](PROTOCOLS["tiny"], Subject(seed=7)))
    for region in ("heart", "vessels"):
        error = {method: row[region] for method, row in scores.items()}
        assert error["motion-free"] < error["default"] < error["translation"] < error["none"]
        assert error["default"] < min(0.8 * error["paper"], 0.7 * error["translation"])
        assert error["paper"] < error["none"]
    assert scores["default"]["outside"] < 0.7 * scores["translation"]["outside"]
    assert scores["default"]["vessels"] < scores["linear warp"]["vessels"]


def test_gridding_beats_a_linear_warp_once_the_solve_has_left_its_start():
    """The default's few steps keep much of refinement's image, which was made by gridding."""
    scan, truth = simulate(PROTOCOLS["tiny"], Subject(seed=7))
    gridding = estimated(scan, settings := Settings(iterations=8, wavelet_weight=0.002))
    ours, linear = (
        image_errors(solve(each, started(settings), is_final=False).image, truth)
        for each in (gridding, quality["with_linear_warp"](gridding))
    )
    assert all(ours[region] < 0.9 * linear[region] for region in ("heart", "vessels")), (ours, linear)
