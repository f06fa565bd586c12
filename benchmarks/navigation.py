"""Scans without iNAVs, on simulated subjects that played no part in choosing the defaults.

python benchmarks/navigation.py [FIGURE.png]
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from gadgets.export.comparison import write_comparison
from nrmc_core import Journal, Scan, Settings, reconstruct
from nrmc_core.arrays import RealArray
from nrmc_core.encoding.problem import Problem
from nrmc_core.pipeline import solve
from nrmc_core.reconstruction import estimate_scan
from nrmc_core.runtime.run import Run
from nrmc_core.simulation import PROTOCOLS, Protocol, Scanner, Subject, Truth, image_errors, simulate

FLAWED = Scanner(slab_degrees=(20, -10, 35), delays_us=(3, -2, 4), centre_hz=20, shim_hz=30, arms=True)
DEEP = Subject(32, (8, -10, 20), 0.95, travel_mm=16, drift_mm=2, sighs=1)
GATING_MM = 0.75, 1.5, 3.0
"""Beyond the quarter of the frames that are nearest to end-expiration, the weight falls by e over this distance."""


def continuous(trajectory: str) -> Protocol:
    return PROTOCOLS["demo"].without_inav(trajectory, continuous=True)


CASES = {
    "3D radial, regular": (continuous("radial"), Subject(31), Scanner(), "heart"),
    "3D radial, deep, flawed scanner": (continuous("radial"), DEEP, FLAWED, "heart"),
    "Stack of stars, regular": (continuous("stack_of_stars"), Subject(33, (-2, -16, 6)), Scanner(), "heart"),
    "Stack of stars, deep, flawed scanner": (continuous("stack_of_stars"), replace(DEEP, seed=34), FLAWED, "heart"),
    "Centre-out, noisy, `region=whole`": (continuous("centre_out"), Subject(35, noise=0.05), Scanner(), "whole"),
    "Stack of spirals, beating heart": (continuous("stack_of_spirals"), Subject(36, pulse_mm=3), Scanner(), "heart"),
}


def soft_gated(scan: Scan, truth: Truth) -> RealArray:
    """With every advantage: the true trace, the same corrections and solver, and the gating that suits the truth."""
    run = Run.start(Settings(motion="none"))
    estimate, distances_mm = estimate_scan(scan, run), np.linalg.norm(truth.shifts_mm, axis=1)
    problem, images = estimate.solvable[0], []
    data = problem.data
    for fall_mm in GATING_MM:
        gates = np.exp(-(distances_mm - np.quantile(distances_mm, 0.25)).clip(0) / fall_mm)
        weights = {frame: each * np.float32(gates[frame] / gates.mean()) for frame, each in data.weights.items()}
        gated = replace(estimate, problem=Problem(replace(data, weights=weights), problem.model))
        images.append(abs(solve(gated, run, is_final=False).image))
    return min(images, key=lambda image: image_errors(image, truth)["vessels"])


def correlation(found_mm: RealArray, true_mm: RealArray) -> float:
    """Along the axis of the greatest true motion."""
    axis = true_mm.std(axis=0).argmax()
    return float(np.corrcoef(found_mm[:, axis], true_mm[:, axis])[0, 1])


def main(figure: Path) -> None:
    print("| Scan | Source | Correlation | None | Soft-gated | Default | Motion-free | Removed: vessels, heart, rest |")
    print("|---" * 8 + "|")
    for name, (protocol, subject, scanner, region) in CASES.items():
        (scan, truth), journal = simulate(protocol, subject, scanner=scanner), Journal()
        at_rest = simulate(protocol, replace(subject, travel_mm=0, drift_mm=0, sighs=0), scanner=scanner)[0]
        result = reconstruct(scan, Settings(region=region), journal=journal)
        images = {
            "none": abs(reconstruct(scan, Settings(motion="none")).image),
            "soft-gated": soft_gated(scan, truth),
            "default": abs(result.image),
            "motion-free": abs(reconstruct(at_rest, Settings(region=region)).image),
        }
        errors = {method: image_errors(image, truth) for method, image in images.items()}
        none, _, default, still = errors.values()
        removed = (
            (none[each] - default[each]) / (none[each] - still[each]) for each in ("vessels", "heart", "outside")
        )
        followed = correlation(result.breathing.shifts_mm, truth.shifts_mm) if result.breathing else 0
        vessels = " | ".join(f"{each['vessels']:.3f}" for each in errors.values())
        shares = ", ".join(f"{share:.0%}" for share in removed)
        print(f"| {name} | {journal.inferred['motion_source']} | {followed:.3f} | {vessels} | {shares} |", flush=True)
        print(name, errors, journal.inferred, file=sys.stderr)
        if name == next(iter(CASES)):
            write_comparison(figure, truth, {method: images[method] for method in list(images)[:3]}, errors)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "navigation.png"))
