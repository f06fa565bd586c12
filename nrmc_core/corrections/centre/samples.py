"""An even share of the samples near the centre, with what is known of each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nrmc_core.arrays import ArrayOf, ComplexArray, Element, IntArray, Mask, RealArray
from nrmc_core.calibration.coils import fit_virtual_coils
from nrmc_core.corrections.centre.basis import Basis
from nrmc_core.data.scan import Grid, Readouts

COILS = 6
"""The virtual coils that are kept. It is a judgement: the centre of k-space varies in few ways across the coils."""
MARGIN_CELLS = 3.0
"""Samples this far beyond the centre are kept for interpolating the trajectory. It is a judgement of how far the
longest delay moves a sample."""
HELD_OUT_EVERY = 7
"""One readout in so many is held out. It is a prime, so that it does not fall in step with the readouts of a beat."""
SAMPLES_PER_FUNCTION = 3
"""The least oversampling of the centre. With less, any change would pass for the object. It is a judgement."""


@dataclass(frozen=True)
class Centre:
    """The samples near the centre of k-space. A row is one of the beats."""

    grid: Grid
    surroundings: Readouts
    """The readouts of all beats, cut to a little more than the centre."""
    picked: IntArray
    """[sample] its index in the `surroundings`."""
    data: ComplexArray
    """[sample, virtual coil] whitened, with a mean square of 1."""
    beats: IntArray
    """[row] indices in the scan, rising."""
    rows: IntArray
    """[sample] its beat's, rising."""
    order: RealArray
    """[sample] its readout's place in the beat; from -1 to 1."""
    times: RealArray
    """[sample] within its readout, standardised; zero if they are not known."""
    held_out: Mask
    """[sample] whether its readout is kept from every fit."""

    @staticmethod
    def of(
        imaging: Mapping[int, Readouts], grid: Grid, noise: ComplexArray | None, basis: Basis, most: int
    ) -> "Centre | None":
        """Pick about the `most` samples within the radius of the `basis`. Returns None if they are too few for it."""
        beats = sorted(imaging)
        reach = basis.radius_cells + MARGIN_CELLS
        parts = [imaging[beat].select(imaging[beat].near_centre(grid, reach)) for beat in beats]
        near = Readouts.join(parts)
        inside = np.flatnonzero(np.linalg.norm(near.cycles_per_fov(grid), axis=1) <= basis.radius_cells)
        if len(inside) < SAMPLES_PER_FUNCTION * basis.count(1) or not near.data[:, inside].any():
            return None
        readout = np.repeat(np.arange(len(near.lengths)), near.lengths)
        stride = math.ceil(len(inside) / most)
        # Each readout has an offset of its own, so that every radius is met in every direction.
        offsets = np.random.default_rng(0).integers(stride, size=len(near.lengths)) - near.first_samples
        picked = inside[(inside + offsets[readout[inside]]) % stride == 0]

        counts = [len(part.lengths) for part in parts]
        rows = np.repeat(np.arange(len(beats)), counts)
        place = np.concatenate([np.arange(count) for count in counts])
        held_out = (3 * np.array(beats)[rows] + place) % HELD_OUT_EVERY == 0
        if np.ptp(held_out[readout[picked]].astype(int)) == 0:  # As when all samples are given as one readout.
            return None
        order = np.concatenate([part.order_in_beat for part in parts])
        chosen = near.select(np.isin(np.arange(len(readout)), picked))
        data = fit_virtual_coils([chosen], noise, COILS).apply(chosen).data.T.astype(complex)
        times = np.zeros(len(picked)) if chosen.sample_times_s is None else chosen.sample_times_s.astype(float)
        return Centre(
            grid, near, picked, data / np.sqrt(np.mean(abs(data) ** 2)), np.array(beats),
            rows[readout[picked]], order[readout[picked]], (times - times.mean()) / (times.std() or 1),
            held_out[readout[picked]],
        )  # fmt: skip

    def cells(self) -> RealArray:
        """Return the samples' positions [sample, 3] in cycles per field of view."""
        return self.surroundings.cycles_per_fov(self.grid)[self.picked]

    def by_beat(self, values: ArrayOf[Element]) -> ArrayOf[Element]:
        """Sum `values` [sample, ...] over each beat, to [row, ...]."""
        sums = np.zeros((len(self.beats), *values.shape[1:]), values.dtype)
        present, starts = np.unique(self.rows, return_index=True)
        sums[present] = np.add.reduceat(values, starts)
        return sums

    def by_held_out_readout(self, values: RealArray) -> RealArray:
        """Sum `values` [sample] over each readout. Those that are fitted get zero."""
        readouts = np.searchsorted(self.surroundings.first_samples, self.picked, side="right") - 1
        return np.bincount(readouts, values * self.held_out).astype(float)
