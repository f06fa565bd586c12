"""What a motion source is, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from nrmc_core.arrays import Mask, RealArray
from nrmc_core.data.result import HeartRegion
from nrmc_core.data.scan import Grid, Heartbeat


@dataclass(frozen=True)
class Trace:
    """The breathing of a whole scan. Only the shifts are needed.

    Attributes:
        shifts_mm: [beat, 3] where the heart was along slice, phase and read, from any origin. A beat with NaN is left
            out.
        outliers: [beat] true where the source doubts a beat; it is then left out unless `irregular_beats` is keep.
        images: For each beat, a [slice, phase, read] magnitude of the body as it was, or None where the shift is NaN.
            They give registration its start, which otherwise comes from the imaging data.
        image_grid: That of `images`, with the centre of the scan's.
        heart: The region that was followed, for the report.
        matches: [beat] how well the shift explains the beat, as a correlation. Low ones draw `poor_tracking`.
    """

    shifts_mm: RealArray
    outliers: Mask | None = None
    images: Sequence[RealArray | None] | None = None
    image_grid: Grid | None = None
    heart: HeartRegion | None = None
    matches: RealArray | None = None


class MotionSource(ABC):
    """Tells where the heart was in each beat of one scan. Subclass it and write `trace`.

    An instance serves one run. It replaces only the tracking: binning, registration and refinement follow as usual.

    Attributes:
        name: For the summary; the class's own by default.
    """

    @property
    def name(self) -> str:
        return type(self).__name__

    def add(self, beat: Heartbeat) -> None:  # noqa: B027 (a source may know its trace without the beats)
        """Take each `beat` of the scan, in order and as soon as it is complete."""

    def first_shift_mm(self, beat: int) -> RealArray | None:
        """[3] a quick estimate of where the heart was in that beat, from any origin that is the same for all beats.

        With it, beats are sorted into bins as they arrive. Return NaN for a beat that has no position, and None while
        it is not yet known. The beats are asked for in order.
        """
        return None

    def trace_so_far(self) -> Trace | None:
        """Called now and then during the scan, so that work can start early. None leaves all of it to the end."""
        return None

    @abstractmethod
    def trace(self) -> Trace:
        """Called once, after the last beat. It has a row for each beat that was added."""
