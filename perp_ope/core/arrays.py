"""Array types, and the grouping that the mathematics is built on."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]


def group(keys: Ints, space: int) -> tuple[Ints, Ints]:
    """The sorted distinct keys, and each key's place among them. Keys lie in [0, space)."""
    if space > 4 * len(keys) + 1024:
        return np.unique(keys, return_inverse=True)
    present = np.zeros(space, dtype=bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


def total(index: Ints, weights: Floats, size: int) -> Floats:
    """The sum of `weights` at each of `size` indices."""
    return np.bincount(index, weights, size).astype(np.float64, copy=False)


def ratio(top: Floats | float, bottom: Floats) -> Floats:
    """`top / bottom`, and 0 where `bottom` is 0."""
    out = np.zeros(np.broadcast(top, bottom).shape)
    np.divide(top, bottom, out=out, where=bottom != 0)
    return out
