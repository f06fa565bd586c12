"""How a result falls short. Labels, replies and exit statuses follow from this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nrmc_core.quality.warnings import Mark, messages_that_mark

_ATTRIBUTES = {mark: "nonrigid_failure" if mark is Mark.FALLBACK else mark.name.lower() for mark in Mark}
"""The attribute of `Status` that stands for each mark."""


@dataclass(frozen=True)
class Status:
    """All is well if every attribute is false.

    Attributes:
        partial: The scan stopped early.
        nonrigid_failure: Why the image is translation-corrected, although nonrigid correction was asked for.
        dicom_failure: Why the DICOM series that was asked for is missing.
        unreliable: Why the image may be wrong.
        undersampled: Nothing marks the scan's end, and it leaves much of k-space empty.
        mirrored: The breathing suggests that the image is mirrored.
        check_orientation: Nobody has confirmed its orientation and position.
        unchecked: It could not be checked against its data.
    """

    partial: bool = False
    nonrigid_failure: str = ""
    dicom_failure: str = ""
    unreliable: str = ""
    undersampled: bool = False
    mirrored: bool = False
    check_orientation: bool = False
    unchecked: bool = False

    def with_marks_of(self, warnings: Sequence[Mapping[str, str]]) -> "Status":
        """A copy that also has the marks which the table of warnings gives to these `warnings`."""
        changes: dict[str, Any] = {}
        for mark, name in _ATTRIBUTES.items():
            causes, before = messages_that_mark(warnings, mark), getattr(self, name)
            changes[name] = " ".join([before, *causes]).strip() if isinstance(before, str) else before or bool(causes)
        return replace(self, **changes)

    @property
    def marks(self) -> list[Mark]:
        """Those that the image carries, in the order in which its label names them."""
        return [mark for mark, name in _ATTRIBUTES.items() if getattr(self, name)]

    @property
    def shortfall(self) -> str:
        """Why the results are less than was asked for; empty if they are not. A flawed scan is not our shortfall."""
        return self.nonrigid_failure or self.dicom_failure
