"""The parts of an experiment as strict JSON that reads back bit for bit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from perp_ope.adaptive.strategy import Proposal, Standing
from perp_ope.errors import Notice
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


def dump_proposal(proposal: Proposal | None) -> dict[str, Any] | None:
    """Null for none."""
    if proposal is None:
        return None
    return {"policy": proposal.policy.tolist(), "episodes": proposal.episodes}


def load_proposal(state: dict[str, Any] | None) -> Proposal | None:
    """The inverse of `dump_proposal`."""
    return None if state is None else Proposal(load_array(state["policy"]), state["episodes"])


def dump_standing(standing: Standing) -> dict[str, Any]:
    """Every field by name."""
    return {
        "best": standing.best,
        "contenders": standing.contenders.tolist(),
        "finished": bool(standing.finished),
        "regret_bound": standing.regret_bound,
        "difference": dump_array(standing.difference),
        "radius": dump_array(standing.radius),
    }


def load_standing(state: dict[str, Any]) -> Standing:
    """The inverse of `dump_standing`."""
    return Standing(
        best=state["best"],
        contenders=np.array(state["contenders"], dtype=bool),
        finished=state["finished"],
        regret_bound=state["regret_bound"],
        difference=load_array(state["difference"]),
        radius=load_array(state["radius"]),
    )


def dump_notices(notices: Sequence[Notice]) -> list[list[str]]:
    """Each as its code and message."""
    return [[notice.code, notice.message] for notice in notices]


def load_notices(listed: list[list[str]]) -> tuple[Notice, ...]:
    """The inverse of `dump_notices`."""
    return tuple(Notice(*notice) for notice in listed)
