"""Arrays and counts as strict JSON that reads back bit for bit."""

from typing import Any

import numpy as np

from perp_ope.mdp.arrays import Floats
from perp_ope.mdp.counts import Counts, Shape

_CODES = ("step", "state", "action", "next_state")


def dump_array(array: Floats) -> list[Any]:
    """Nested lists, with null for what is not finite."""
    listed: list[Any] = np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
    return listed


def load_array(listed: list[Any], missing: float = np.nan) -> Floats:
    """The inverse of `dump_array`, with `missing` for null."""
    array = np.array(listed, dtype=np.float64)
    return np.where(np.isnan(array), missing, array)


def dump_counts(counts: Counts) -> dict[str, list[Any]]:
    """One list for each column."""
    return {name: dump_array(column) for name, column in counts.columns().items()}


def load_counts(shape: Shape, state: dict[str, list[Any]]) -> Counts:
    """The inverse of `dump_counts`."""
    step, where, action, after = (np.array(state[name], dtype=np.int32) for name in _CODES)
    count, earned, squares = (
        load_array(state[name]) for name in ("count", "reward_sum", "reward_sq_sum")
    )
    low, high = load_array(state["reward_min"], np.inf), load_array(state["reward_max"], -np.inf)
    return Counts.of(shape, step, where, action, after, count, earned, squares, low, high)
