"""What an experiment's two modes have in common. Everything here is integer-coded."""

from dataclasses import dataclass
from typing import Any, Protocol

from perp_ope.mdp.arrays import Flags, Floats
from perp_ope.mdp.counts import Counts, Shape
from perp_ope.mdp.policies import Policies


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Find one of `policies` within `epsilon` of the best, with a risk of at most `delta`."""

    shape: Shape
    policies: Policies
    """Each has a rule for every step and state."""
    reference: int
    epsilon: float
    delta: float
    reward_range: tuple[float, float]
    return_range: tuple[float, float] | None = None
    discount: float = 1.0
    stationary: bool = False
    allowed: Flags
    """[H, S, A]: the cells that exploration may play."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A policy to play [H, S, A], and for how many episodes."""

    policy: Floats
    episodes: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """What is known so far, in the rewards' own units. Arrays are [P], with NaN for unknown."""

    best: int
    contenders: Flags
    finished: bool
    regret_bound: float
    """An upper confidence bound on how far `best` trails the best policy."""
    difference: Floats
    """Each policy's estimated value, less the reference's."""
    radius: Floats
    """The half-width of an interval around `difference`."""


class Strategy(Protocol):
    """A deterministic rule for what to play next. It learns only from what it is given."""

    def warm_start(self, counts: Counts) -> None:
        """Take in episodes of unknown policies, before the first proposal."""

    def propose(self) -> Proposal:
        """What to play next, while not finished. Changes nothing."""
        ...

    def update(self, proposal: Proposal, counts: Counts) -> None:
        """Take in episodes of the proposed policy: at least one, and any number."""

    def standing(self) -> Standing:
        """What is known so far."""
        ...

    def state(self) -> dict[str, Any]:
        """All that it has learnt, as strict JSON. Users keep this across releases."""
        ...

    def restore(self, state: dict[str, Any]) -> None:
        """Become, from new, the strategy that gave `state`."""
