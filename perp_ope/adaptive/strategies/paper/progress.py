"""Where a run stands between two batches, and its stored form."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from perp_ope.adaptive.serialize import (
    dump_array,
    dump_counts,
    dump_proposal,
    dump_standing,
    load_array,
    load_counts,
    load_proposal,
    load_standing,
)
from perp_ope.adaptive.strategies.base import Proposal, Standing
from perp_ope.adaptive.strategies.paper.recursion import Recursion
from perp_ope.core.arrays import Floats
from perp_ope.core.counts import Counts, Shape


@dataclass(frozen=True)
class Pruning:
    """The first part of an epoch."""


@dataclass(frozen=True, eq=False)
class Referencing:
    """The second: `episodes` of contender `reference`."""

    reach: Floats
    """What Prune found: [H, S], and 0 for a dropped state."""
    reference: int
    episodes: int


@dataclass(frozen=True, eq=False)
class Covering:
    """The third, once for each step: OptCov, of which `rounds` are over."""

    reach: Floats
    recursion: Recursion
    rounds: int = 0


Phase: TypeAlias = Pruning | Referencing | Covering


@dataclass(frozen=True, eq=False, kw_only=True)
class EpochState:
    """All that a run has learnt. Policies are numbered without their identical copies."""

    standing: Standing
    epoch: int
    stage: int
    """Learn2Explore's next stage. It goes on from one epoch to the next, as its data does."""
    phase: Phase
    history: Counts
    """The data of the phases that are over. It steers exploration and never enters a D̂."""
    fresh: Counts
    """This phase's data."""
    batch: Proposal | None = None
    """What is left to play of the batch. None once finished."""


def dump(progress: EpochState) -> dict[str, Any]:
    """As strict JSON."""
    return {
        "standing": dump_standing(progress.standing),
        "epoch": progress.epoch,
        "stage": progress.stage,
        "phase": _dump_phase(progress.phase),
        "history": dump_counts(progress.history),
        "fresh": dump_counts(progress.fresh),
        "batch": dump_proposal(progress.batch),
    }


def load(shape: Shape, state: dict[str, Any]) -> EpochState:
    """From `dump`."""
    return EpochState(
        standing=load_standing(state["standing"]),
        epoch=state["epoch"],
        stage=state["stage"],
        phase=_load_phase(state["phase"]),
        history=load_counts(shape, state["history"]),
        fresh=load_counts(shape, state["fresh"]),
        batch=load_proposal(state["batch"]),
    )


def _dump_phase(phase: Phase) -> dict[str, Any]:
    match phase:
        case Pruning():
            return {"name": "prune"}
        case Referencing(reach, reference, episodes):
            return {
                "name": "reference",
                "reach": dump_array(reach),
                "reference": reference,
                "episodes": episodes,
            }
        case Covering(reach, recursion, rounds):
            return {
                "name": "cover",
                "reach": dump_array(reach),
                "reference": recursion.reference,
                "visits": dump_array(recursion.visits),
                "step": recursion.step,
                "delta": dump_array(recursion.delta),
                "difference": dump_array(recursion.difference),
                "rounds": rounds,
            }


def _load_phase(state: dict[str, Any]) -> Phase:
    if state["name"] == "prune":
        return Pruning()
    reach = load_array(state["reach"])
    if state["name"] == "reference":
        return Referencing(reach, state["reference"], state["episodes"])
    visits, delta, difference = (load_array(state[k]) for k in ("visits", "delta", "difference"))
    recursion = Recursion(state["reference"], visits, state["step"], delta, difference)
    return Covering(reach, recursion, state["rounds"])
