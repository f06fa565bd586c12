"""Long work as a generator, so that its caller decides when each short step is taken."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import TypeAlias, TypeVar, cast

Value = TypeVar("Value")
Yielded = TypeVar("Yielded")
Converted = TypeVar("Converted")

Steps: TypeAlias = Generator[float, None, Value]
"""Yields the fraction that is done after each step, and returns its result."""


def mapped(
    steps: Generator[Yielded, None, Value], convert: Callable[[Yielded], Converted]
) -> Generator[Converted, None, Value]:
    """The same work with the same result, but what it yields is converted."""
    with closing(steps):
        while True:
            try:
                item = next(steps)
            except StopIteration as end:
                return cast(Value, end.value)
            yield convert(item)


def share_of(steps: Steps[Value], first: float, last: float) -> Steps[Value]:
    """The same work, as the part of a larger one that lies between these fractions."""
    return mapped(steps, lambda fraction: first + (last - first) * fraction)


def all_at_once(steps: Generator[object, None, Value]) -> Value:
    """Take every step, and return the result."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return cast(Value, end.value)
