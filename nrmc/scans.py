"""What the calls of this package hand to each other."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gadgets.emit import emit
from gadgets.messages import ScanStart
from gadgets.mrd.header import Header
from gadgets.reconstruct import Estimated, solve_series
from gadgets.series import Volume, final_volume, stacked_states, wanted_series
from gadgets.status import Status
from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.result import Breathing, Result
from nrmc_core.data.scan import Grid, Heartbeat, Scan
from nrmc_core.encoding.model import Equation
from nrmc_core.errors import InputError
from nrmc_core.operators import LinearOperator
from nrmc_core.pipeline import as_solved
from nrmc_core.reuse import for_settings
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.run import Run
from nrmc_core.runtime.threads import serial_blas
from nrmc_core.settings import Settings


def scan_fields(scan: Scan, **changes: object) -> dict[str, Any]:
    """The attributes that any `Scan` has, by name, with which one kind of scan is made from another."""
    return {each.name: getattr(scan, each.name) for each in fields(Scan)} | changes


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


@dataclass(frozen=True, repr=False)
class EstimatedScan:
    """A scan's corrected data, and the model that predicts them from its image.

    Attributes:
        settings: Those that it was made with, from which `reconstruct` starts.
        journal: The warnings, inferences and stage times of reading and estimation.
    """

    settings: Settings
    journal: Journal
    _header: Header
    _estimated: Estimated
    _run: Run

    @property
    def grid(self) -> Grid:
        """That of the images that `operator` takes: the header's encoded space."""
        return self._estimated.estimate.setup.grid

    @property
    def operator(self) -> LinearOperator:
        """Nonrigid SENSE for all states, on the CPU: from the image at end-expiration to [virtual coil, sample].

        It includes the root of the density weights, so its normal operator is close to the identity.
        """
        return self._equation.operator

    @property
    def data(self) -> ComplexArray:
        """[virtual coil, sample] what `operator` should give: the corrected and whitened samples, weighted alike."""
        return self._equation.data

    @property
    def coil_maps(self) -> ComplexArray:
        """[virtual coil, slice, phase, read] of unit norm, on a coarse matrix over the field of view."""
        return self._estimated.estimate.calibration.coil_maps

    @property
    def breathing(self) -> Breathing | None:
        """Each beat's shift and bin; None if the motion was not tracked."""
        return self._estimated.estimate.breathing

    @property
    def status(self) -> Status:
        """How any image from it will fall short. The verdict on an image may add to this."""
        return self._estimated.status.with_marks_of(self._estimated.estimate.journal.warnings)

    def with_image(self, image: ArrayLike) -> ReconstructedScan:
        """Finish your own solution of `operator(image) = data`, so that `nrmc.save` takes it.

        As nrmc's own would, it gets the shading of the real coils, the corrections that act on an image, and the recon
        space. The verdict judges the estimate, and does not see your solver.

        Args:
            image: [slice, phase, read] on `grid`.
        """
        image = np.asarray(image)
        if image.shape != self.grid.shape or image.dtype.kind not in "fc" or not np.isfinite(image).all():
            raise InputError(f"The image must be finite, real or complex, and of the shape {self.grid.shape}.")
        journal = Journal()
        journal.take_over(self.journal)
        journal.infer("solver", "own")
        given = replace(self._run.given, image=image.astype(np.complex64))
        return self._solved(self.settings, journal, Run.start(self.settings, journal, None, given))

    @cached_property
    def _equation(self) -> Equation:
        problem, motion = self._estimated.estimate.solvable
        with serial_blas:
            return as_solved(problem, self._estimated.estimate).stacked(motion.states)

    @serial_blas
    def _solved(self, settings: Settings, journal: Journal, run: Run) -> ReconstructedScan:
        estimated = replace(self._estimated, estimate=for_settings(self._estimated.estimate, self.settings, settings))
        solutions = solve_series([estimated], wanted_series(settings, online=False), run)
        return ReconstructedScan(settings, journal, self._header, list(emit(solutions, journal)))

    def __repr__(self) -> str:
        return f"<{self._estimated.estimate.solvable[1].kind} estimate on {self.grid}>"
