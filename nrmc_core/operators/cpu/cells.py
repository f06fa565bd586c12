"""The cells of a periodic grid that lie under a gridding kernel."""

from typing import Any

import numpy as np

from nrmc_core.operators.cpu.simd import inlined
from nrmc_core.operators.taps import PHASE_BITS, PHASES


@inlined
def locate(position: float, length: int, width: int) -> tuple[Any, Any]:
    """The first cell under a kernel centred at `position` (in cells, periodic), and its row in the table."""
    fixed = np.int64(np.rint(position * np.float32(PHASES))) - (width - 2) * (PHASES // 2)
    cell = fixed >> PHASE_BITS
    if not 0 <= cell < length:
        cell %= length
    return cell, fixed & (PHASES - 1)


@inlined
def wrapped(cell: int, length: int) -> int:
    return cell - length if cell >= length else cell
