"""The quality benchmark's methods, on a scan small enough for every run."""

import runpy
from pathlib import Path

from nrmc_core.simulation import PROTOCOLS, Subject

quality = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "quality.py"))


def test_the_methods_keep_their_order():
    scores = quality["scores"](*quality["images"](PROTOCOLS["tiny"], Subject(seed=7)))
    for region in ("heart", "vessels"):
        error = {method: row[region] for method, row in scores.items()}
        assert error["motion-free"] < error["default"] < error["translation"] < error["none"]
        assert error["default"] < min(error["linear warp"], 0.8 * error["paper"], 0.7 * error["translation"])
        assert error["paper"] < error["none"]
    assert scores["default"]["outside"] < 0.7 * scores["translation"]["outside"]
