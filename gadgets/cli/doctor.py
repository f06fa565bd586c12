"""`nrmc doctor`."""

import platform
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from gadgets.cli import options
from gadgets.transports.log import printable

if TYPE_CHECKING:
    from nrmc_core import Journal, Scan
    from nrmc_core.runtime.device_trial import StageJournal

LIBRARIES = ("nrmc", "numpy", "scipy", "numba", "finufft", "simpleitk", "ismrmrd", "gadgetron", "cupy")
"""The first word of each distribution's name; CuPy's goes on with its CUDA version."""
MOST_SIMULATED_STATES = 16
"""More would make the trial's scan more lifelike, but would only lengthen its simulation."""


def doctor(
    trial: Annotated[
        options.SizeName | None,
        typer.Option("--trial", help="Also time a simulated scan of this size, and compare the GPU with the CPU."),
    ] = None,
) -> None:
    """Show versions and threads, and check each operator on the GPU against the CPU."""
    from importlib.metadata import distributions

    from nrmc_core.runtime.device import LARGEST_DIFFERENCE, check_gpu
    from nrmc_core.runtime.threads import thread_count

    _row("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    # Of two installations, the first on the path is the one in use.
    versions = {(found.name or "").lower(): found.version for found in reversed(list(distributions()))}
    for library in LIBRARIES:
        for name in [name for name in versions if name.partition("-")[0] == library] or [library]:
            _row(name, versions.get(name, "not installed"))
    _row("threads", str(thread_count()))

    check = check_gpu()
    _row("GPU", check.gpu or "none found")
    for name, difference in check.differences.items():
        _parity_row(f"  {name}", difference, LARGEST_DIFFERENCE)
    _row("--device auto", f"cpu ({check.problem})" if check.problem else "cuda")
    failed = check.installed and bool(check.problem)
    if trial and check.problem:
        _cpu_trial(trial)
    elif trial:
        failed = not _gpu_trial(trial)
    if failed:
        raise typer.Exit(1)


def _cpu_trial(size: str) -> None:
    from gadgets.transports.warm_up import warm_up
    from nrmc_core import Settings, reconstruct
    from nrmc_core.runtime.device_trial import StageJournal

    settings, journal = Settings(device="cpu"), StageJournal()
    warm_up(settings)
    reconstruct(_simulated("trial", size), settings, journal=journal)
    _stage_rows(journal)


def _gpu_trial(size: str) -> bool:
    """Whether the GPU did all that it was given, and gave the CPU's images."""
    from nrmc_core import Journal, Settings
    from nrmc_core.runtime import backend
    from nrmc_core.runtime.device import LARGEST_DIFFERENCE
    from nrmc_core.runtime.device_trial import LARGEST_WHOLE_DIFFERENCE, GpuRun, whole_difference

    # This also compiles the kernels of both devices, so that the times below leave that out.
    journal = Journal()
    difference = whole_difference(_simulated("on each device", "tiny"), Settings(), journal)
    agrees = _parity_row("  image, own motion", difference, LARGEST_WHOLE_DIFFERENCE)
    if not _stayed_on_gpu(journal):
        return False

    run = GpuRun(_simulated("trial", size), Settings())
    _stage_rows(run.journal)
    if not _stayed_on_gpu(run.journal):
        return False
    peak_gb = max(run.journal.device_bytes.values()) / 1e9
    others_gb = (backend.device_bytes() - backend.free_device_bytes()) / 1e9
    _row("  peak device memory", f"{peak_gb:.2f} GB, beside {others_gb:.2f} GB for CUDA and other programs")
    speed = run.pass_speed()
    _row("  one pass", f"{1e3 * speed.seconds:.1f} ms, {speed.seconds / speed.floor_s:.1f} times its floor")
    traffic = f"{speed.least_bytes / 1e9:.3g} GB at {speed.bytes_per_s / 1e9:.0f} GB/s"
    _row("  floor of a pass", f"{1e3 * speed.floor_s:.1f} ms, to move {traffic}")
    difference, cpu_s = run.against_cpu()
    _row("  that solve on the CPU", f"{cpu_s:.2f} s")
    return _parity_row("  image, same motion", difference, LARGEST_DIFFERENCE) and agrees


def _simulated(heading: str, size: str) -> "Scan":
    from nrmc_core.simulation import PROTOCOLS, simulate

    protocol = PROTOCOLS[size]
    _row(heading, f"{size}, {' x '.join(map(str, protocol.grid.shape[::-1]))}, {protocol.coils} coils")
    return simulate(replace(protocol, states=min(protocol.states, MOST_SIMULATED_STATES)))[0]


def _stage_rows(journal: "StageJournal") -> None:
    for stage, seconds in journal.stage_seconds.items():
        used = journal.device_bytes.get(stage)
        _row(f"  {stage}", f"{seconds:.2f} s, " + ("cpu" if used is None else f"cuda, {used / 1e9:.2f} GB"))


def _stayed_on_gpu(journal: "Journal") -> bool:
    failures = [warning["message"] for warning in journal.warnings if warning["code"] == "gpu_failed"]
    for message in failures:
        _row("  FAILED", message)
    return not failures


def _parity_row(name: str, difference: float, limit: float) -> bool:
    agrees = difference <= limit
    _row(name, f"{difference:.1e} from the CPU, " + ("ok" if agrees else f"FAILED: the limit is {limit:g}"))
    return agrees


def _row(name: str, value: str) -> None:
    print(printable(f"{name:<26}{value}"), flush=True)
