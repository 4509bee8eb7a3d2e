"""Names for array types. The number in each is its count of axes, which compiled records check."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]

Vector = Annotated[Array, 1]
Matrix = Annotated[Array, 2]
Stack = Annotated[Array, 3]
Integers = Annotated[NDArray[np.int64], 1]
# Unsigned, so that compiled indexing needs no test for a negative index.
Indices = Annotated[NDArray[np.uint64], 1]
Flags = Annotated[NDArray[np.int8], 2]
