"""How often the verdict is right, on good and ruined scans that none of its limits was set on.

python benchmarks/verdict.py
"""

import logging
from dataclasses import replace

from nrmc_core import Journal, Scan, reconstruct
from nrmc_core.simulation import PROTOCOLS, Scanner, Subject, Truth, image_errors, simulate
from nrmc_core.simulation.faults import FAULTS
from nrmc_core.simulation.parameters import ORDINARY_FLAWS

BASE = replace(PROTOCOLS["demo"], states=12, beats=76)
GOOD = {
    "regular": (BASE, Subject(201), None),
    "deep breaths": (replace(BASE, coils=8), Subject(202, (8, -8, 24), 0.9, travel_mm=17), Scanner()),
    "all six flaws": (replace(BASE, coils=8), Subject(203, rhythm_spread=0.1), ORDINARY_FLAWS),
    "shallow breaths": (replace(BASE, coils=4), Subject(204, (-6, -18, 0), 1.1, travel_mm=4), None),
    "drift and sighs": (BASE, Subject(205, (0, -6, -10), drift_mm=4, sighs=2), None),
    "cough and ectopics": (BASE, Subject(206, (6, -16, 18), coughs=1, ectopic_beats=3), None),
    "threefold undersampling": (replace(BASE, coils=12, undersampling=3), Subject(207, (-4, -12, 8)), None),
    "noisy": (BASE, Subject(208, noise=0.07), None),
    "fat, iNAV first": (BASE, Subject(209, (3, -14, 6)), Scanner(fat=1, inav_first=True, breathes_on=True)),
    "freer breathing": (BASE, Subject(210, chest_mm=3, sliding=True, bulk_shift_mm=4, depth_spread=0.4), None),
    "arms, oblique delays": (BASE, Subject(211), Scanner(arms=True, delays_us=(6, 1, -4), slab_degrees=(-40, 20, 10))),
    "breath held": (replace(BASE, states=1), Subject(212, travel_mm=0, noise=0.005), None),
}


def outcome(name: str, scan: Scan, truth: Truth) -> bool:
    """Whether the scan is flagged. Prints its row."""
    journal = Journal()
    result = reconstruct(scan, journal=journal)
    codes = " ".join(warning["code"] for warning in journal.warnings if warning["message"] in result.doubts)
    unexplained = journal.inferred.get("unexplained")
    share = f"{unexplained['all']:.2f}" if isinstance(unexplained, dict) else ""
    print(f"| {name} | {image_errors(result.image, truth)['vessels']:.3f} | {share} | {codes} |", flush=True)
    return bool(result.doubts)


def main() -> None:
    logging.disable()
    print("| Scan | Vessel error | Unexplained | Doubts |\n|---|---|---|---|")
    faults, good, ruined = list(FAULTS.items()), [], []
    for index, (name, (protocol, subject, scanner)) in enumerate(GOOD.items()):
        scan, truth = simulate(protocol, subject, scanner=scanner)
        good.append(outcome(name, scan, truth))
        ruined += [outcome(f"{name}: {how}", fault(scan), truth) for how, fault in faults[index :: len(GOOD)]]
    print(f"Flagged: {sum(ruined)} of {len(ruined)} ruined scans, and {sum(good)} of {len(good)} good ones.")


if __name__ == "__main__":
    main()
