"""Image quality of each method on simulated subjects that played no part in choosing the defaults.

python benchmarks/quality.py [FIGURE.png]
"""

import itertools
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from gadgets.export.comparison import write_comparison
from nrmc_core import Settings, reconstruct
from nrmc_core.arrays import Array, ComplexArray, RealArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.operators import LinearOperator
from nrmc_core.pipeline import Estimate, solve
from nrmc_core.reconstruction import estimate_scan
from nrmc_core.runtime.run import Run
from nrmc_core.simulation import PROTOCOLS, Protocol, Subject, Truth, edge_sharpness, image_errors, simulate

BASE = replace(PROTOCOLS["demo"], states=14)
SUBJECTS = {
    "regular": (BASE, Subject(seed=1)),
    "deep, heart to the left": (replace(BASE, coils=8), Subject(2, (10, -8, 28), 0.9, travel_mm=16, noise=0.01)),
    "shallow, 4 coils": (replace(BASE, coils=4), Subject(3, (-6, -18, 0), 1.1, travel_mm=4)),
    "drift and sighs, 2x": (replace(BASE, undersampling=2), Subject(4, (0, -6, -10), drift_mm=4, sighs=2)),
    "cough and ectopics, noisy": (BASE, Subject(5, (6, -16, 18), noise=0.05, coughs=1, ectopic_beats=3)),
    "12 coils, 3x": (replace(BASE, coils=12, undersampling=3), Subject(6, (-4, -12, 8), 0.95, travel_mm=10)),
}


class LinearWarp(LinearOperator):
    """Periodic trilinear interpolation, in place of `Warp`."""

    def __init__(self, field: RealArray, tolerance: float) -> None:
        self.input_shape = self.output_shape = shape = field.shape[1:]
        positions = (np.indices(shape) + field).reshape(3, -1)
        cells = np.floor(positions).astype(int)
        corners = [cells + np.array(corner)[:, None] for corner in itertools.product((0, 1), repeat=3)]
        weights = np.stack([(1 - abs(positions - corner)).prod(axis=0) for corner in corners], axis=1)
        columns = np.stack([np.ravel_multi_index(tuple(corner), shape, mode="wrap") for corner in corners], axis=1)
        parts = weights.astype(np.complex64).ravel(), columns.ravel(), np.arange(0, weights.size + 1, 8)
        self._matrix = sparse.csr_array(parts, shape=(len(weights),) * 2)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        return (self._matrix @ x.ravel()).reshape(x.shape)

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        return (self._matrix.T @ y.ravel()).reshape(y.shape)


def with_linear_warp(estimate: Estimate) -> Estimate:
    problem = estimate.solvable[0]
    return replace(estimate, problem=Problem(problem.data, replace(problem.model, warp=LinearWarp)))


def images(protocol: Protocol, subject: Subject) -> tuple[dict[str, RealArray], Truth]:
    scan, truth = simulate(protocol, subject)
    run = Run.start()
    estimate = estimate_scan(scan, run)
    at_rest = replace(subject, travel_mm=0, drift_mm=0, sighs=0, coughs=0, ectopic_beats=0)
    results = {
        "none": reconstruct(scan, Settings(motion="none")),
        "translation": solve(estimate.with_rigid_motion(), run),
        "paper": reconstruct(scan, Settings.preset("paper")),
        "linear warp": solve(with_linear_warp(estimate), run, is_final=False),
        "default": solve(estimate, run),
        "motion-free": reconstruct(simulate(protocol, at_rest)[0], Settings(motion="none")),
    }
    return {method: abs(result.image) for method, result in results.items()}, truth


def scores(found: dict[str, Array], truth: Truth) -> dict[str, dict[str, float]]:
    return {
        method: image_errors(image, truth) | {"sharpness": edge_sharpness(image, truth)}
        for method, image in found.items()
    }


def main(figure: Path) -> None:
    table = {}
    for name, case in SUBJECTS.items():
        found, truth = images(*case)
        table[name] = scores(found, truth)
        print(name, table[name], file=sys.stderr, flush=True)
        if name == "regular":
            shown = ("none", "translation", "paper", "default")
            errors = {method: image_errors(found[method], truth) for method in shown}
            write_comparison(figure, truth, {method: found[method] for method in shown}, errors)
    methods = list(table["regular"])
    print("| Vessel error |", " | ".join(methods), "|\n" + "|---" * (len(methods) + 1) + "|")
    for name, row in table.items():
        print(f"| {name} |", " | ".join(f"{row[method]['vessels']:.3f}" for method in methods), "|")
    for measure in ("vessels", "heart", "outside", "sharpness"):
        means = (np.mean([row[method][measure] for row in table.values()]) for method in methods)
        print(f"| **Mean, {measure}** |", " | ".join(f"{mean:.3f}" for mean in means), "|")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "quality.png"))
