"""Speed and memory, as ratios within one run. Run it on an idle machine.

python benchmarks/performance.py [operators] [wait] [scaling] [sequence] [continuous]
    [--device cuda] [--size paper [--flaws] | --scan SCAN.h5]
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # So that it also runs where nrmc is not installed.

from speed.timing import in_fresh_process, processor

from nrmc_core.simulation import PROTOCOLS, simulate
from nrmc_core.simulation.parameters import ORDINARY_FLAWS

PARTS = ("operators", "wait", "scaling", "sequence", "continuous")
"""Each is imported only if it is asked for, so that it needs no libraries but its own."""


def write_simulated(path: Path, size: str, flaws: bool) -> None:
    from gadgets.mrd.scan_writer import write_scan

    write_scan(path, simulate(PROTOCOLS[size], scanner=ORDINARY_FLAWS if flaws else None)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--size", choices=PROTOCOLS, default="paper", help="the size to simulate")
    parser.add_argument("--device", choices=("cpu", "cuda"), help="time the operators on this one only")
    parser.add_argument("--flaws", action="store_true", help="simulate a scanner's ordinary flaws too")
    parser.add_argument("--scan", type=Path, help="time the wait on this file instead of a simulated one")
    parser.add_argument("--sequence", type=Path, help="the Pulseq file of that scan")
    parser.add_argument("--continuous-scan", type=Path, help="keep the continuous scan here, for the next run")
    parser.add_argument("--presets", nargs="+", default=["default", "fast"])
    parser.add_argument("--output", type=Path, help="keep each preset's results under this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    parts = arguments.parts or PARTS
    print(processor(), flush=True)
    if "operators" in parts:
        from speed import operators

        in_fresh_process(operators.report, PROTOCOLS[arguments.size], arguments.device)
    if "wait" in parts:
        from speed import wait

        with tempfile.TemporaryDirectory() as folder:
            scan = arguments.scan or Path(folder) / "scan.h5"
            if not arguments.scan:
                in_fresh_process(write_simulated, scan, arguments.size, arguments.flaws)
            wait.report(scan, arguments.presets, arguments.output, arguments.sequence)
    if "scaling" in parts:
        from speed import scaling

        scaling.report()
    if "sequence" in parts:
        from speed import sequence

        sequence.report(arguments.size)
    if "continuous" in parts:
        from speed import continuous

        continuous.report(arguments.continuous_scan, arguments.output)


if __name__ == "__main__":
    main()
