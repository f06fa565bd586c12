"""A coarse, spoiled scan of a phantom, from which `nrmc axes` finds the signs and order of the axes."""

from copy import copy

import numpy as np

from gadgets.pulseq.writing.builder import CONES, Builder, label
from gadgets.pulseq.writing.pulses import duration_s
from nrmc_core.sequence.design import Design

_DUMMIES = 100
"""The TRs that bring the signal toward its steady state. It is a judgement; the scan need only locate the phantom."""
_FOR_THE_GAIN = 18
"""The readouts from which a GE scanner can set its receive gain: as many as a heartbeat usually has."""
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

        def add_trs(indices: list[int | None]) -> None:
            for number, index in enumerate(indices):
                excitation = copy(pulse)
                excitation.phase_offset = np.radians(_SPOILING_DEGREES * number * (number + 1) // 2 % 360)
                labels = None if index is None else [label("NOISE", 0), label("LIN", index)]
                self.add(window := CONES if labels else "dummies", [excitation, *self.segment(2 + (index is None))])
                self.add_cone(window, design.imaging, index or 0, block_s, excitation.phase_offset, labels)
                self.add(window, [spoiler])

        self.add_opening(self.tr_s, lambda: add_trs([*cones[:_FOR_THE_GAIN]]))
        add_trs([*[None] * _DUMMIES, *cones])
