"""`nrmc doctor`."""

import platform

import typer

from gadgets.transports.log import printable

LIBRARIES = ("nrmc", "numpy", "scipy", "numba", "finufft", "simpleitk", "ismrmrd", "gadgetron", "cupy", "cufinufft")
"""The first word of each distribution's name; CuPy's goes on with its CUDA version."""


def doctor() -> None:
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
    if check.installed and check.problem:
        raise typer.Exit(1)


def _row(name: str, value: str) -> None:
    print(printable(f"{name:<26}{value}"))
