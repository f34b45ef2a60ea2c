"""A strategy of either mode, held to the limits on traffic. Everything here is integer-coded."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

from perp_ope.adaptive.paper.loop import PaperStrategy
from perp_ope.adaptive.practical.loop import PracticalStrategy
from perp_ope.adaptive.strategy import Problem, Proposal
from perp_ope.mdp.arrays import Floats
from perp_ope.mdp.counts import Counts

Mode: TypeAlias = Literal["practical", "paper"]
Status: TypeAlias = Literal["running", "finished", "out_of_budget", "stopped"]
AnyStrategy: TypeAlias = PracticalStrategy | PaperStrategy

_CEILING = 10**18
"""Where a simulated run ends at the latest, because simulators count in 64 bits."""


def strategy_for(mode: Mode, problem: Problem) -> AnyStrategy:
    """A new strategy of that mode."""
    return PaperStrategy(problem) if mode == "paper" else PracticalStrategy(problem)


def announce(strategy: AnyStrategy) -> None:
    """Say what paper mode will cost before it starts, as few platforms can afford it."""
    if isinstance(strategy, PaperStrategy) and not strategy.finished:
        logging.getLogger("perp_ope").warning(
            "Paper mode expects to need %.2g episodes if the best candidates are close. A clear "
            "winner costs far less, and many unlike candidates several times more.",
            strategy.episodes_left(),
        )


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Limits on the episodes of a whole experiment and of each request. `None` is no limit."""

    max_episodes: int | None = None
    min_batch: int | None = None
    max_batch: int | None = None

    def status(self, finished: bool, spent: int) -> Status:
        """How an experiment stands after `spent` episodes."""
        if finished:
            return "finished"
        exhausted = self.max_episodes is not None and spent >= self.max_episodes
        return "out_of_budget" if exhausted else "running"

    def fit(self, proposal: Proposal, spent: int) -> Proposal:
        """The proposal within the limits. Only the budget's last request may be under the least."""
        episodes = max(proposal.episodes, self.min_batch or 1)
        episodes = min(episodes, self.max_batch or episodes)
        if self.max_episodes is not None:
            episodes = min(episodes, self.max_episodes - spent)
        return Proposal(proposal.policy, int(episodes))


class Tally(NamedTuple):
    """How a simulated run ended, what it cost and what it earned."""

    status: Status
    episodes: int
    rounds: int
    earned: float


def play(
    strategy: AnyStrategy,
    platform: Callable[[Floats, int], Counts],
    budget: Budget,
    discount: float = 1.0,
) -> Tally:
    """Run a strategy to its end. `platform` plays a policy [H, S, A] for so many episodes."""
    budget = replace(budget, max_episodes=min(budget.max_episodes or _CEILING, _CEILING))
    spent, rounds, paid = 0, 0, 0.0
    while (status := budget.status(strategy.finished, spent)) == "running":
        proposal = budget.fit(strategy.propose(), spent)
        counts = platform(proposal.policy, proposal.episodes)
        strategy.update(proposal, counts)
        spent, rounds, paid = spent + counts.episodes, rounds + 1, paid + earned(counts, discount)
    return Tally(status, spent, rounds, paid)


def earned(counts: Counts, discount: float) -> float:
    """The sum of the episodes' discounted returns."""
    return float(counts.reward_sum @ discount**counts.step)
