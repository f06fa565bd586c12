"""Array types. CuPy's arrays offer what we use of NumPy's, and so go by the same names."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Of any element type."""
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
RealArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]

Element = TypeVar("Element", bound=np.generic)
ArrayOf: TypeAlias = NDArray[Element]
"""`ArrayOf[Element]` is for functions that give real for real, and complex for complex."""

Shape: TypeAlias = tuple[int, ...]
