"""How a setting is declared, read from text and checked."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Final, Self

from nrmc_core.errors import InputError

AUTO: Final = "auto"
_SEPARATOR = re.compile("[,x]")


@dataclass(frozen=True)
class Setting:
    """How one setting is described, read from text and checked."""

    default: Any
    help: str
    unit: str = ""
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    length: int = 0
    """A setting with a length holds that many numbers, or none to mean automatic."""
    whole: bool = False
    """For numbers whose default, `AUTO` or none, does not show that."""
    switch: bool = False
    """Likewise for true or false."""
    local: bool = False
    """Concerns the machine or its files, so it is never accepted over the network."""

    @property
    def allowed(self) -> str:
        """The values it takes, in words."""
        if self.choices:
            return "one of " + ", ".join(self.choices)
        if self._is_switch:
            return f"{'auto, ' * self.switch}true or false"
        if self.limits is None:
            return "text"
        span = f"from {self.limits[0]:g} to {self.limits[1]:g}"
        if self.length:
            return f"auto, or {self.length} {'whole ' * self.whole}numbers {span} separated by commas"
        return f"{'auto, or ' * (self.default == AUTO)}a {'whole ' * self._is_whole}number {span}"

    @property
    def _is_switch(self) -> bool:
        return self.switch or isinstance(self.default, bool)

    @property
    def _is_whole(self) -> bool:
        return self.whole or isinstance(self.default, int)

    def parse(self, value: object) -> Any:
        """The typed value of `value`, which may be text as people type it. Raises ValueError."""
        text = str(value).strip()
        if self.choices:
            return self.choices[self.choices.index(text.lower())]
        if self.switch and text.lower() == AUTO:
            return AUTO
        if self._is_switch:
            return bool(("false", "true", "0", "1", "no", "yes", "off", "on").index(text.lower()) % 2)
        if self.limits is None:
            return ",".join(map(str, value)) if isinstance(value, list | tuple) else text
        if not self.length:
            return AUTO if text.lower() == self.default == AUTO else self._number(text)
        parts = (
            value
            if isinstance(value, Iterable) and not isinstance(value, str)
            else _SEPARATOR.split(text.strip("()[] "))
        )
        numbers = () if text.lower() in ("", AUTO) else tuple(self._number(str(part)) for part in parts)
        if len(numbers) not in (0, self.length):
            raise ValueError(text)
        return numbers

    def _number(self, text: str) -> float:
        number = float(text)
        low, high = self.limits or (-math.inf, math.inf)
        if not low <= number <= high or (self._is_whole and not number.is_integer()):
            raise ValueError(text)
        return int(number) if self._is_whole else number


def setting(default: Any, help: str, **details: Any) -> Any:
    """A field of `Options`; `details` are those of `Setting`."""
    return field(default=default, metadata={"setting": Setting(default, help, **details)})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of a group of settings. Values are checked, and text is converted, on construction."""

    def __post_init__(self) -> None:
        for name, described in settings_of(type(self)).items():
            value = getattr(self, name)
            try:
                object.__setattr__(self, name, described.parse(value))
            except ValueError:
                raise InputError(f"Setting {name} cannot be {value!r:.60}: give {described.allowed}.") from None

    def updated(self, values: Mapping[str, object]) -> Self:
        """A copy with the `values` changed, by name. An unknown name is an error that suggests the right one."""
        known = settings_of(type(self))
        for name in values:
            if name not in known:
                close = difflib.get_close_matches(name.lower(), known, n=1)
                advice = f"Did you mean {close[0]}?" if close else f"The settings are {', '.join(known)}."
                raise InputError(f"There is no setting {name!r:.60}. {advice}")
        changes: dict[str, Any] = dict(values)
        return replace(self, **changes)


def settings_of(group: type[Options]) -> dict[str, Setting]:
    return {entry.name: entry.metadata["setting"] for entry in fields(group) if "setting" in entry.metadata}
