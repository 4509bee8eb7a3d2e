"""Names for array types, and the way from users' values to an array.

The number in each name is its count of axes, which compiled records check.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]
Seed = int | np.random.SeedSequence | np.random.Generator | None

Vector = Annotated[Array, 1]
Matrix = Annotated[Array, 2]
Stack = Annotated[Array, 3]
Integers = Annotated[NDArray[np.int64], 1]
# Unsigned, so that compiled indexing needs no test for a negative index.
Indices = Annotated[NDArray[np.uint64], 1]
IntegerTable = Annotated[NDArray[np.int64], 2]
Flags = Annotated[NDArray[np.int8], 2]
# These also list the axes that run over the series. See `Record`.
BySeries = Annotated[Array, 1, 0]
SeriesRows = Annotated[Array, 2, 0]
SeriesColumns = Annotated[Array, 2, 1]
SeriesSquare = Annotated[Array, 2, 0, 1]
SeriesStack = Annotated[Array, 3, 1]


def as_floats(name: str, given: Any, advice: str = "") -> Array:
    """Return values as a new array of floats, with NaN for any that are masked."""
    try:
        if isinstance(given, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in given):
            given = np.ma.array(given)
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        return np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}. {advice}".strip()) from None


def generic_point(count: int) -> Array:
    """Return distinct numbers between 0.1 and 0.5, at which a model shows its structure and no accident."""
    return 0.3 + 0.2 * np.cos(np.arange(count))
