"""Short names for array types."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def find_first(mask: ArrayLike) -> int | None:
    """The flat index of the first true value, or None."""
    places = np.flatnonzero(mask)
    return int(places[0]) if places.size else None
