"""The interface through which a correction of a system imperfection acts."""

from collections.abc import Mapping

from nrmc_core.arrays import ComplexArray
from nrmc_core.data.scan import Grid, Readouts
from nrmc_core.encoding.data import Samples
from nrmc_core.encoding.timing import Timing
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.runtime.journal import Journal


class Correction:
    """The base class of a correction. Override any method. Corrections act in the order given, and on no iNAV.

    Yours follow the built-in ones, so switch off any for the same imperfection. With `beat_gains=False`, this one puts
    a known phase factor of each beat into the model:

        class KnownPhase(Correction):
            def wrap(self, sense, samples):
                return Multiply(factors[samples.beats], sense.output_shape) @ sense
    """

    def correct_readouts(self, imaging: Mapping[int, Readouts], grid: Grid, journal: Journal) -> Mapping[int, Readouts]:
        """Undo the imperfection in the samples or their trajectory, or only measure it.

        Called before each calibration, always with uncorrected readouts: in a long scan now and then with the beats so
        far, thinned if they are very large, and at the end with all. Only that last call is recorded, and only its
        errors stop the run.

        Args:
            imaging: The readouts of each beat that is in use, in the real coils, by the beat's index in the scan.
                Do not write into their arrays.
            grid: The scan's.
            journal: For what was found, or is doubtful.

        Returns:
            The readouts of the same beats. The coil maps, the density weights and every solve are made from these.
        """
        return imaging

    def wrap(self, sense: LinearOperator, samples: Samples) -> LinearOperator:
        """Put the imperfection into the model. Called for each operator of registration, refinement and every solve.

        The calls come one at a time, but in any order and on any thread. The coil maps are made without it.

        Args:
            sense: From an image of `samples.grid.shape`, already deformed, to [virtual coil, sample].
            samples: What it predicts.

        Returns:
            An operator of the same two shapes, such as `Multiply(factor, sense.output_shape) @ sense`.
        """
        return sense

    def correct_image(self, image: ComplexArray, timing: Timing, journal: Journal) -> ComplexArray:
        """Undo an imperfection that every beat shares, and that has so gone into the image. Called after each full
        solve.

        The preview and the self-iNAVs go without it.

        Args:
            image: [slice, phase, read] NumPy's complex64. The coil maps have taken up its broad phase.
            timing: When each of its spatial frequencies was acquired.
            journal: For what was found, or is doubtful.

        Returns:
            An image of the same shape.
        """
        return image
