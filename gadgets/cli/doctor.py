"""`nrmc doctor`."""

import platform
from typing import Annotated

import typer

from gadgets.cli import options
from gadgets.transports.log import printable

LIBRARIES = ("nrmc", "numpy", "scipy", "numba", "finufft", "simpleitk", "ismrmrd", "gadgetron", "cupy", "cufinufft")
"""The first word of each distribution's name; CuPy's goes on with its CUDA version."""


def doctor(
    trial: Annotated[
        options.SizeName | None,
        typer.Option("--trial", help="Also reconstruct a simulated scan of this size on each device, and compare."),
    ] = None,
) -> None:
    """Show versions and threads, and check each operator on the GPU against the CPU."""
    from importlib.metadata import distributions

    from nrmc_core.device import LARGEST_DIFFERENCE, check_gpu
    from nrmc_core.threads import thread_count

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
        verdict = "ok" if difference <= LARGEST_DIFFERENCE else f"FAILED: the limit is {LARGEST_DIFFERENCE:g}"
        _row(f"  {name}", f"{difference:.1e} from the CPU, {verdict}")
    _row("--device auto", f"cpu ({check.problem})" if check.problem else "cuda")
    agrees = trial is None or _trial(trial, gpu=not check.problem)
    if (check.installed and check.problem) or not agrees:
        raise typer.Exit(1)


def _trial(size: str, gpu: bool) -> bool:
    """Whether the GPU, if there is one, did the whole scan and gave the CPU's image."""
    from gadgets.transports.warm_up import warm_up
    from nrmc_core import Settings
    from nrmc_core.device import LARGEST_DIFFERENCE
    from nrmc_core.device_trial import try_devices
    from nrmc_core.simulation import PROTOCOLS, simulate

    _row("trial", f"{size}, {' x '.join(map(str, PROTOCOLS[size].grid.shape[::-1]))}")
    for device in ("cpu", "cuda") if gpu else ("cpu",):
        warm_up(Settings(device=device))
    trial = try_devices(simulate(PROTOCOLS[size])[0], Settings(), gpu)
    for stage in trial.journals["cpu"].stage_seconds:
        times = (f"{device} {each.stage_seconds.get(stage, 0):.2f} s" for device, each in trial.journals.items())
        _row(f"  {stage}", ", ".join(times))
    if trial.difference is None:
        return True
    used, close = str(trial.journals["cuda"].inferred["device"]), trial.difference <= LARGEST_DIFFERENCE
    _row("  device used", used)
    _row("  image", f"{trial.difference:.1e} from the CPU, {'ok' if close else 'FAILED'}")
    _row("  peak device memory", f"{trial.peak_device_bytes / 1e9:.2f} GB")
    return close and used.startswith("cuda")


def _row(name: str, value: str) -> None:
    print(printable(f"{name:<26}{value}"), flush=True)
