"""An orthogonal wavelet transform of any size."""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray, Shape
from nrmc_core.operators.linear import LinearOperator
from nrmc_core.operators.separable import apply_along_axes

SHORTEST_SPLIT = 8
"""The shortest axis that is still halved. It is the length of the sym4 filter, which would wrap onto itself along a
shorter one.
"""


class Level(NamedTuple):
    """One level of the wavelet transform, which acts on an array of `shape` by one orthogonal matrix for each axis.

    Along each axis, the first `halves` coefficients are the low-pass output, and the rest are the high-pass output.
    """

    shape: Shape
    halves: Shape
    matrices: list[RealArray]

    @property
    def block(self) -> tuple[slice, ...]:
        """The part of the whole array of coefficients that this level transforms."""
        return tuple(map(slice, self.shape))

    @property
    def bands(self) -> list[tuple[slice, ...]]:
        """The subbands within `block`: first the approximation, and then the details, of which 3D has seven."""
        sides = [
            [slice(half), slice(half, n)][: 1 + (half < n)] for half, n in zip(self.halves, self.shape, strict=True)
        ]
        return list(product(*sides))


class Wavelet(LinearOperator):
    """An orthogonal discrete wavelet transform with periodic edges, whose adjoint is its inverse.

    The coefficients have the image's shape. `coefficients[wavelet.approximation]` is the coarsest band.

    Args:
        shape: The image's shape; any size will do.
        levels: How often the image is halved. An axis shorter than 8 is not.
        name: Any orthogonal wavelet of PyWavelets.
    """

    def __init__(self, shape: Shape, levels: int = 3, name: str = "db2") -> None:
        import pywt  # Here, so that the other operators can be used without it.

        if not pywt.Wavelet(name).orthogonal:
            raise ValueError(f"The wavelet {name} is not orthogonal. Choose one such as db2 or sym4.")
        self.input_shape = self.output_shape = tuple(shape)
        self.levels: list[Level] = []
        """The levels, from the finest to the coarsest."""
        for _ in range(levels):
            halves = tuple(n if n < SHORTEST_SPLIT else (n + 1) // 2 for n in shape)
            self.levels.append(Level(tuple(shape), halves, [_analysis(n, name) for n in shape]))
            shape = halves
        self.approximation = tuple(slice(n) for n in shape)

    def _forward(self, x: ComplexArray) -> ComplexArray:
        x = x.copy()
        for level in self.levels:
            x[level.block] = apply_along_axes(level.matrices, x[level.block])
        return x

    def _adjoint(self, y: ComplexArray) -> ComplexArray:
        y = y.copy()
        for level in reversed(self.levels):
            y[level.block] = apply_along_axes([matrix.T for matrix in level.matrices], y[level.block])
        return y

    def _normal(self, x: ComplexArray) -> ComplexArray:
        return x.copy()


@lru_cache(maxsize=64)
def _analysis(n: int, name: str) -> RealArray:
    """Return one level of the 1D transform as an orthogonal matrix [n, n], with the low-pass rows first.

    The last sample of an odd length joins the approximation as it is.
    """
    import pywt

    identity = np.eye(n, dtype=np.float32)
    if n < SHORTEST_SPLIT:
        return identity
    even = n - n % 2
    low, high = pywt.dwt(identity[:even], name, mode="periodization", axis=0)
    return np.vstack([low, identity[even:], high])
