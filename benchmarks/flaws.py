"""What each flaw of a scanner costs without and with its correction, on a subject that no limit was set on.

python benchmarks/flaws.py [FIGURE.png]
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from gadgets.export.comparison import write_comparison
from nrmc_core import Journal, Settings, reconstruct
from nrmc_core.simulation import PROTOCOLS, Protocol, Scanner, Subject, image_errors, simulate
from nrmc_core.simulation.parameters import ORDINARY_FLAWS

PROTOCOL = replace(PROTOCOLS["demo"], coils=8, beats=92)
SUBJECT = Subject(7, (4, -10, 16), travel_mm=11, noise=0.015, rhythm_spread=0.1)
FLAWS = {
    "Gradient delays": ("delays_us", "slab_degrees"),
    "Fading and beat gains": ("fading", "recovery_s"),
    "A late iNAV": ("breathes_on",),
    "Fat": ("fat",),
    "Off-resonance": ("centre_hz", "shim_hz"),
    "Arms": ("arms",),
}
ALL = "All six"
SIZES = (
    "gradient_delays_us", "beat_gains", "fading", "trace_change_mm", "fat_recovery", "off_resonance_hz",
    "outside_signal", "further_modes_mm", "jacobian_range", "jacobian_in_heart",
)  # fmt: skip


def cases() -> dict[str, tuple[Subject, Scanner]]:
    alone = {name: Scanner(**{key: getattr(ORDINARY_FLAWS, key) for key in keys}) for name, keys in FLAWS.items()}
    freer = replace(SUBJECT, chest_mm=3, sliding=True, bulk_shift_mm=3, depth_spread=0.35)
    return {
        "None": (SUBJECT, Scanner()),
        **{name: (SUBJECT, scanner) for name, scanner in alone.items()},
        ALL: (SUBJECT, ORDINARY_FLAWS),
        "All six at 3 T": (SUBJECT, replace(ORDINARY_FLAWS, tesla=3, centre_hz=70, shim_hz=120)),
        "Freer breathing": (freer, Scanner()),
    }


def row(name: str, protocol: Protocol, subject: Subject, scanner: Scanner, figure: Path | None) -> str:
    scan, truth = simulate(protocol, subject, scanner=scanner)
    journal = Journal()
    results = {
        "flaws left": reconstruct(scan, Settings(scanner_corrections=False)),
        "default": reconstruct(scan, journal=journal),
    }
    print(name, {key: journal.inferred.get(key) for key in SIZES}, file=sys.stderr, flush=True)
    errors = {label: image_errors(result.image, truth) for label, result in results.items()}
    if figure:
        write_comparison(figure, truth, {label: abs(result.image) for label, result in results.items()}, errors)
    cells = [f"{each[region]:.3f}" for region in ("vessels", "heart") for each in errors.values()]
    for result in results.values():
        assert result.breathing is not None
        cells.append(f"{np.sqrt(np.nanvar(result.breathing.shifts_mm - truth.shifts_mm, axis=0).sum()):.2f}")
    return f"| {name} | {' | '.join(cells)} |"


def main(figure: Path) -> None:
    print("| Flaw | Vessels, left | corrected | Heart, left | corrected | Tracking in mm, left | corrected |")
    print("|---" * 7 + "|")
    for name, case in cases().items():
        print(row(name, PROTOCOL, *case, figure if name == ALL else None), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "flaws.png"))
