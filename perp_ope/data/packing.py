"""Pickling that stores columns in as few bytes as lose nothing, since spills wait on the disk."""

import pickle
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray


class Packer(pickle.Pickler):
    """What it writes is read back, with its original types, by `pickle.load`."""

    def reducer_override(self, value: Any) -> Any:
        """Narrow numbers, and store a run of one text once."""
        if isinstance(value, pa.Array) and not value.null_count:
            if pa.types.is_string(value.type):
                return _expanded, (pc.run_end_encode(value),)
            if pa.types.is_signed_integer(value.type) or pa.types.is_float64(value.type):
                return _in_arrow, (value.to_numpy(),)
        if isinstance(value, np.ndarray) and value.size and value.dtype.kind in "if":
            low, high = value.min().item(), value.max().item()
            if high - low < 2**32 and (value.dtype.kind == "i" or _are_whole(value, low, high)):
                narrow = (value - value.dtype.type(low)).astype(np.min_scalar_type(int(high - low)))
                return _widened, (narrow, value.dtype.type(low))
        return NotImplemented


def _are_whole(values: NDArray[Any], low: float, high: float) -> bool:
    return max(-low, high) < 2**32 and bool((values == np.floor(values)).all())


def _widened(narrow: NDArray[Any], low: np.generic) -> NDArray[Any]:
    values = narrow.astype(low.dtype)
    values += low
    return values


def _in_arrow(values: NDArray[Any]) -> pa.Array:
    return pa.array(values)


def _expanded(runs: pa.RunEndEncodedArray) -> pa.Array:
    return pc.run_end_decode(runs)
