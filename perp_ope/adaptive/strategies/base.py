"""What every mode of an experiment does. Everything here is integer-coded."""

from dataclasses import dataclass
from typing import Any, Protocol

from perp_ope.adaptive.problem import Problem
from perp_ope.core.arrays import Flags, Floats
from perp_ope.core.counts import Counts
from perp_ope.registry import MODES, load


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

    pools_steps: bool = False
    """Whether a stationary problem's steps stand in for each other."""
    takes_late: bool = False
    """Whether a batch may also hold episodes of earlier proposals."""

    @property
    def finished(self) -> bool:
        """Whether the best policy is known to within ε."""

    def announce(self) -> None:
        """Log what a user should know before it starts, if anything."""
        return

    def episodes_left(self) -> int | None:
        """A forecast of the episodes still to play. None while there are no grounds for one."""

    def warm_start(self, counts: Counts) -> None:
        """Take in episodes of unknown policies, before the first proposal."""

    def propose(self) -> Proposal:
        """What to play next, while not finished. Changes nothing."""

    def update(self, proposal: Proposal, counts: Counts) -> None:
        """Take in episodes of the proposed policy: at least one, and any number."""

    def standing(self) -> Standing:
        """What is known so far."""

    def state(self) -> dict[str, Any]:
        """All that it has learnt, as strict JSON. Users keep this across releases."""

    def restore(self, state: dict[str, Any]) -> None:
        """Become, from new, the strategy that gave `state`."""


def strategy_for(mode: str, problem: Problem) -> Strategy:
    """A new strategy of that mode."""
    strategy: Strategy = load(MODES[mode])(problem)
    return strategy
