"""Long work as a generator, so that its caller decides when each short step is taken."""

from collections.abc import Generator
from contextlib import closing
from typing import TypeAlias, TypeVar, cast

from nrmc_core.runtime.cancel import Progress, no_progress

Value = TypeVar("Value")

Steps: TypeAlias = Generator[float, None, Value]
"""Yields the fraction that is done after each step, and returns its result."""


def share_of(steps: Steps[Value], first: float, last: float) -> Steps[Value]:
    """The same work, as the part of a larger one that lies between these fractions."""
    with closing(steps):
        while True:
            try:
                fraction = next(steps)
            except StopIteration as end:
                return cast(Value, end.value)
            yield first + (last - first) * fraction


def all_at_once(steps: Steps[Value], progress: Progress = no_progress) -> Value:
    with closing(steps):
        while True:
            try:
                fraction = next(steps)
            except StopIteration as end:
                return cast(Value, end.value)
            progress(fraction)
