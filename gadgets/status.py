"""How a result falls short. Labels, replies and exit statuses follow from this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from nrmc_core.quality.warnings import Mark, messages_that_mark


@dataclass(frozen=True)
class Status:
    """All is well if every attribute is false.

    Attributes:
        partial: The scan stopped early.
        nonrigid_failure: Why the image is translation-corrected, although nonrigid correction was asked for.
        dicom_failure: Why the DICOM series that was asked for is missing.
        unreliable: Why the image may be wrong.
        undersampled: Nothing marks the scan's end, and it leaves much of k-space empty.
    """

    partial: bool = False
    nonrigid_failure: str = ""
    dicom_failure: str = ""
    unreliable: str = ""
    undersampled: bool = False

    def with_marks_of(self, warnings: Sequence[Mapping[str, str]]) -> "Status":
        """A copy that also has the marks which the table of warnings gives to these `warnings`."""
        causes = {mark: " ".join(messages_that_mark(warnings, mark)) for mark in Mark}
        return replace(
            self,
            partial=self.partial or bool(causes[Mark.PARTIAL]),
            nonrigid_failure=f"{self.nonrigid_failure} {causes[Mark.FALLBACK]}".strip(),
            unreliable=f"{self.unreliable} {causes[Mark.UNRELIABLE]}".strip(),
            undersampled=self.undersampled or bool(causes[Mark.UNDERSAMPLED]),
        )

    @property
    def marks(self) -> list[Mark]:
        """Those that the image carries, in the order in which its label names them."""
        applies = {
            Mark.FALLBACK: self.nonrigid_failure, Mark.UNRELIABLE: self.unreliable,
            Mark.UNDERSAMPLED: self.undersampled, Mark.PARTIAL: self.partial,
        }  # fmt: skip
        return [mark for mark in Mark if applies[mark]]

    @property
    def shortfall(self) -> str:
        """Why the results are less than was asked for; empty if they are not. A flawed scan is not our shortfall."""
        return self.nonrigid_failure or self.dicom_failure
