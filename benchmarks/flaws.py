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

PROTOCOL = replace(PROTOCOLS["demo"], coils=8, beats=92)
SUBJECT = Subject(7, (4, -10, 16), travel_mm=11, noise=0.015, rhythm_spread=0.1)
FLAWS = {
    "Gradient delays": Scanner(delays_us=(-3.3, 5.2, 2.6), slab_degrees=(32, 18, -47)),
    "Fading, beat gains and a receiver's jump": Scanner(fading=0.25, recovery_s=1.0, receiver_jump=0.8 + 0.5j),
    "A late iNAV": Scanner(breathes_on=True),
    "Fat": Scanner(fat=1.1),
    "Off-resonance, 1.5 T": Scanner(centre_hz=35, shim_hz=60),
    "Arms": Scanner(arms=True),
}
ALL = "All six"
SIZES = (
    "gradient_delays_us", "beat_gains", "fading", "trace_change_mm", "fat_recovery", "off_resonance_hz",
    "outside_signal", "further_modes_mm", "jacobian_range", "jacobian_in_heart",
)  # fmt: skip


def cases() -> dict[str, tuple[Subject, Scanner]]:
    flawless = vars(Scanner())
    every = Scanner(**{k: v for each in FLAWS.values() for k, v in vars(each).items() if v != flawless[k]})
    freer = replace(SUBJECT, chest_mm=3, sliding=True, bulk_shift_mm=3, depth_spread=0.35)
    return {
        "None": (SUBJECT, Scanner()),
        **{name: (SUBJECT, scanner) for name, scanner in FLAWS.items()},
        ALL: (SUBJECT, every),
        "All six, 3 T": (SUBJECT, replace(every, centre_hz=70, shim_hz=120, fat_hz=-434)),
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
