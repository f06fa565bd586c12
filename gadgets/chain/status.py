"""How a result falls short. Labels, replies and exit statuses follow from this, and never from the log."""

from dataclasses import dataclass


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

    @property
    def shortfall(self) -> str:
        """Why the results are less than was asked for; empty if they are not. A flawed scan is not our shortfall."""
        return self.nonrigid_failure or self.dicom_failure
