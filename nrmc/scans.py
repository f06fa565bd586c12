"""What the three calls hand to each other."""

from collections.abc import Sequence
from dataclasses import dataclass

from gadgets.messages import ScanStart
from gadgets.mrd.header import Header
from gadgets.series import Volume, final_volume, stacked_states
from gadgets.status import Status
from nrmc_core.arrays import RealArray
from nrmc_core.data.result import Result
from nrmc_core.data.scan import Grid, Heartbeat, Scan
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings


@dataclass(frozen=True, kw_only=True, repr=False)
class ScreenedScan(Scan):
    """A `Scan` without its dead coils and spikes, together with what its results need to say of it.

    Attributes:
        partial: The scan stopped early.
        undersampled: It may have: nothing marks its end, and much of k-space is empty.
        settings: Those that it was read with, from which `reconstruct` starts.
        journal: What was inferred, and doubted, while it was read.
    """

    settings: Settings
    journal: Journal
    _header: Header
    _start: ScanStart
    _checked_beats: Sequence[Heartbeat]
    _status: Status

    @property
    def partial(self) -> bool:
        return self._status.partial

    @property
    def undersampled(self) -> bool:
        return self._status.undersampled

    def __repr__(self) -> str:
        return f"<scan of {len(self.beats)} {'frames' if self.continuous else 'beats'} on {self.grid}>"


@dataclass(frozen=True, repr=False)
class ReconstructedScan:
    """The final volume, and all that `save` writes with it.

    Attributes:
        settings: Those that it was made with.
        journal: The warnings, inferences and stage times of reading and reconstruction.
    """

    settings: Settings
    journal: Journal
    _header: Header
    _volumes: Sequence[Volume]

    @property
    def image(self) -> RealArray:
        """[slice, phase, read] float32 magnitude at end-expiration: the voxels of `image.nii.gz`."""
        return self._final.magnitude

    @property
    def states(self) -> RealArray | None:
        """[bin, slice, phase, read] the same at each respiratory bin; None unless `state_series` gave them."""
        return stacked_states(self._volumes)

    @property
    def grid(self) -> Grid:
        """That of `image`: the header's recon space."""
        return self._final.grid

    @property
    def result(self) -> Result:
        """The complex image on the encoded space, and the motion."""
        return self._final.result

    @property
    def status(self) -> Status:
        """How the image falls short, if it does. Check its `unreliable` and `shortfall`."""
        return self._final.status

    @property
    def _final(self) -> Volume:
        return final_volume(self._volumes)

    def __repr__(self) -> str:
        return f"<{self._final.label} image on {self.grid}, with {len(self.journal.warnings)} warnings>"
