"""One scan on the CPU and on the GPU, for a site to compare."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from nrmc_core import backend
from nrmc_core.journal import Journal
from nrmc_core.reconstruction import reconstruct
from nrmc_core.scan import Scan
from nrmc_core.settings import Settings

POLL_S = 0.005


@dataclass
class DeviceTrial:
    journals: dict[str, Journal] = field(default_factory=dict)
    """By device."""
    difference: float | None = None
    """Of the GPU's image from the CPU's, relative."""
    peak_device_bytes: int = 0
    """Beyond what was in use before. Another program on the same GPU would count too."""


def try_devices(scan: Scan, settings: Settings, gpu: bool) -> DeviceTrial:
    trial = DeviceTrial({"cpu": Journal()})
    expected = reconstruct(scan, replace(settings, device="cpu"), journal=trial.journals["cpu"]).image
    if gpu:
        trial.journals["cuda"] = Journal()
        with _watching_memory(trial):
            image = reconstruct(scan, replace(settings, device="cuda"), journal=trial.journals["cuda"]).image
        trial.difference = float(np.linalg.norm(image - expected) / np.linalg.norm(expected))
    return trial


@contextmanager
def _watching_memory(trial: DeviceTrial) -> Iterator[None]:
    """The driver is asked, since cuFINUFFT allocates outside CuPy's pool."""
    backend.release_device_memory()
    before, over = backend.free_device_bytes(), threading.Event()

    def watch() -> None:
        while not over.wait(POLL_S):
            trial.peak_device_bytes = max(trial.peak_device_bytes, before - backend.free_device_bytes())

    watcher = threading.Thread(target=watch, name="device memory")
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()
