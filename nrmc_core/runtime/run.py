"""What every stage of one reconstruction is given: its settings, and the means to compute, report and be stopped."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.encoding.correction import Correction
from nrmc_core.encoding.problem import Problem
from nrmc_core.errors import InputError
from nrmc_core.motion.source import MotionSource
from nrmc_core.runtime.cancel import CancelToken
from nrmc_core.runtime.device import Device
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.steps import Steps, Value, Yielded, mapped
from nrmc_core.settings import Settings


@dataclass(frozen=True)
class Given:
    """What a caller brings besides the scan. `nrmc_core.reconstruct` describes the first four."""

    corrections: Sequence[Correction] = ()
    motion_source: MotionSource | None = None
    coil_maps: ComplexArray | None = None
    fields_mm: RealArray | None = None
    image: ComplexArray | None = None
    """[slice, phase, read] complex64: the caller's own solution of the final problem, in place of FISTA's."""


@dataclass(frozen=True)
class Run:
    """Only `settings` and `given` bear on the image."""

    settings: Settings
    given: Given
    journal: Journal
    cancel: CancelToken
    device: Device

    @staticmethod
    def start(
        settings: Settings | None = None,
        journal: Journal | None = None,
        cancel: CancelToken | None = None,
        given: Given | None = None,
    ) -> "Run":
        """Raises InputError if what is `given` contradicts the settings, or if a GPU is demanded and none works."""
        settings, given, journal = (settings or Settings()).resolved(), given or Given(), journal or Journal()
        if given.fields_mm is not None and settings.motion != "nonrigid":
            raise InputError(f"Fields were given, but motion is {settings.motion}. Set it to nonrigid.")
        if given.motion_source is not None and settings.motion == "none":
            raise InputError("A motion source was given, but motion is none. Set it to translation or nonrigid.")
        return Run(settings, given, journal, cancel or CancelToken(), Device(settings.device, journal))

    @contextmanager
    def stage(self, name: str) -> Iterator[Callable[[float], None]]:
        """Time and announce a stage. It gets a function to call with the fraction that is done.

        A run that is cancelled stops before the stage starts, or at the next such call.
        """

        def progress(fraction: float) -> None:
            self.journal.progress(name, fraction)
            self.cancel.check()

        self.cancel.check()
        with self.journal.stage(name):
            yield progress

    def steps(self, name: str, steps: Steps[Value]) -> Generator[None, None, Value]:
        """A stage that comes in steps. It yields after each, so that it can be paused there."""
        with self.stage(name) as progress:
            return (yield from mapped(steps, progress))

    def on_device(
        self, work: Callable[..., Generator[Yielded, None, Value]], problem: Problem, *arguments: object
    ) -> Generator[Yielded, None, Value]:
        """The steps of `work(problem, *arguments)`, with the problem on the GPU if there is one."""
        return self.device.steps(lambda place: work(problem.on(place), *arguments))
