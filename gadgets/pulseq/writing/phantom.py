"""A coarse, spoiled scan of a phantom, from which `nrmc axes` finds the signs and order of the axes."""

from copy import copy

import numpy as np

from gadgets.pulseq.writing.builder import CONES, Builder, label
from gadgets.pulseq.writing.pulses import duration_s
from nrmc_core.sequence.design import Design

_DUMMIES = 100
"""The TRs that bring the signal toward its steady state. It is a judgement; the scan need only locate the phantom."""
_SPOILING_DEGREES = 117
"""The usual increment of quadratic RF spoiling: pulse n has the phase 117 * n * (n + 1) / 2 degrees."""
_EXTRA_REWIND_S = 0.5e-3
"""The time that the rewinder gets beyond its shortest. It is a judgement: this scan has no need of a short TR."""


class Phantom(Builder):
    """An untriggered, spoiled gradient echo sequence of 3D cones, with a hard pulse."""

    flip_degrees = 6.0

    def __init__(self, design: Design, form: str, cones: range) -> None:
        super().__init__(design, "nrmc_phantom", rotates=form == "rotations")
        pulse, spoiler = self.pulses.hard(self.flip_degrees, "excitation"), self.pulses.spoiler("z")
        block_s = self.shortest_readout_block_s() + _EXTRA_REWIND_S
        self.tr_s = duration_s([pulse], [spoiler]) + block_s
        self.add_noise(self.tr_s)
        for number, index in enumerate([None] * _DUMMIES + list(cones)):
            pulse = copy(pulse)
            pulse.phase_offset = np.radians(_SPOILING_DEGREES * number * (number + 1) // 2 % 360)
            window, labels = ("dummies", None) if index is None else (CONES, [label("NOISE", 0), label("LIN", index)])
            self.add(window, [pulse, *self.segment(2 + (index is None))])
            self.add_cone(window, design.imaging, index or 0, block_s, pulse.phase_offset, labels)
            self.add(window, [spoiler])
