"""What a run has to say for itself: stage times, progress, warnings and what was inferred."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code

logger = logging.getLogger("nrmc")


class Journal:
    """Collects the record of one scan, and logs it to the logger `nrmc`. Only reports are made from it.

    Attributes:
        stage_seconds: Wall time by stage.
        warnings: Each has a stable `code` and a `message`.
        inferred: What was worked out rather than given, by name.
    """

    def __init__(self) -> None:
        self.stage_seconds: dict[str, float] = {}
        self.warnings: list[dict[str, str]] = []
        self.inferred: dict[str, object] = {}

    def warn(self, code: str, message: str) -> None:
        """`code` is a stable name for programs; `message` is for people."""
        entry = {"code": str(code), "message": message}
        if entry not in self.warnings:
            self.warnings.append(entry)
            logger.warning("%s", message)

    def infer(self, name: str, value: object) -> None:
        """Record something that was worked out rather than given. It is kept as JSON would hold it."""
        self.inferred[name] = value = _as_in_json(value)
        logger.info("inferred %s: %s", name, value)

    def take_over(self, earlier: "Journal") -> None:
        """Copy in the record of an earlier step, without logging it again."""
        self.stage_seconds |= earlier.stage_seconds
        self.warnings += [warning for warning in earlier.warnings if warning not in self.warnings]
        self.inferred |= earlier.inferred

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Add the time spent inside to the stage `name`, silently."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.stage_seconds[name] = self.stage_seconds.get(name, 0.0) + time.perf_counter() - start

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage and announce it. Stages do not nest."""
        with self.timed(name):
            self.progress(name, 0.0)
            yield
            self.progress(name, 1.0)
        logger.info("%s: %.1f s", name, self.stage_seconds[name])

    def progress(self, stage: str, fraction: float) -> None:
        """Override it to follow a run. Called as the `stage` advances, with the `fraction` done, from 0 to 1."""


class JournalSection(Journal):
    """The record of one part of the work. Everything in it also goes to the `whole` journal, which logs it.

    An image's marks follow from the sections that led to it, so they do not depend on what a caller's journal keeps.
    """

    def __init__(self, whole: Journal) -> None:
        super().__init__()
        self._whole = whole

    def warn(self, code: str, message: str) -> None:
        if (entry := {"code": str(code), "message": message}) not in self.warnings:
            self.warnings.append(entry)
        self._whole.warn(code, message)

    def infer(self, name: str, value: object) -> None:
        self.inferred[name] = _as_in_json(value)
        self._whole.infer(name, value)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        with self._whole.timed(name):
            yield

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        with self._whole.stage(name):
            yield

    def progress(self, stage: str, fraction: float) -> None:
        self._whole.progress(stage, fraction)


class SilentJournal(Journal):
    """For work that is not for the record."""

    def warn(self, code: str, message: str) -> None:
        pass

    def infer(self, name: str, value: object) -> None:
        pass

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        yield


@contextmanager
def nonfatal(what: str, journal: Journal, is_final: bool = True) -> Iterator[None]:
    """For work that improves or judges an image: its failure becomes a warning, and does not cost the image itself.

    Bad input is still refused. Unless the work `is_final`, any failure ends its round, so that nothing is built on it.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or not is_final:
            raise
        logger.debug("%s failed.", what, exc_info=True)
        journal.warn(Code.STEP_FAILED, f"{what} failed, and was left out ({type(error).__name__}: {error!s:.200}).")


def _as_in_json(value: object) -> object:
    """Arrays become lists, and NaN becomes None."""
    text = json.dumps(value, default=lambda other: other.tolist() if hasattr(other, "tolist") else str(other))
    return json.loads(text, parse_constant=lambda _: None)
