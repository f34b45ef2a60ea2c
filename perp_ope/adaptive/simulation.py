"""Running a strategy against a simulated platform, at a cost that grows slowly with episodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from perp_ope.adaptive.budget import Budget, earned
from perp_ope.adaptive.problem import Problem
from perp_ope.adaptive.strategies.base import Strategy
from perp_ope.core.arrays import Floats
from perp_ope.core.counts import Counts
from perp_ope.core.episodes import Episodes
from perp_ope.data.model_file import ModelFile
from perp_ope.mdp.simulator import Simulator
from perp_ope.results.outcome import Status

_CEILING = 10**18
"""Where a simulated run ends at the latest, because simulators count in 64 bits."""

Platform: TypeAlias = Callable[[Floats, int], Counts | Sequence[Episodes]]
"""Plays a `Proposal.policy` for so many episodes. For shares it gives rows, and else counts."""


class RunTotals(NamedTuple):
    """How a simulated run ended, what it cost and what it earned."""

    status: Status
    episodes: int
    rounds: int
    earned: float


def play(
    strategy: Strategy, platform: Platform, budget: Budget, discount: float = 1.0
) -> RunTotals:
    """Run a strategy to its end."""
    budget = replace(budget, max_episodes=min(budget.max_episodes or _CEILING, _CEILING))
    spent, rounds, paid = 0, 0, 0.0
    while (status := budget.status(strategy.finished, spent)) == "running":
        proposal = budget.fit(strategy.propose(), spent)
        if isinstance(answer := platform(proposal.policy, proposal.episodes), Counts):
            strategy.update(proposal, counts := answer)
        else:
            counts = Counts.merge([batch.counts(strategy.problem.shape) for batch in answer])
            strategy.update(proposal, counts, answer)
        spent, rounds, paid = spent + counts.episodes, rounds + 1, paid + earned(counts, discount)
    return RunTotals(status, spent, rounds, paid)


def platform_for(
    strategy: Strategy, problem: Problem, known: Simulator | ModelFile, rng: np.random.Generator
) -> Platform:
    """The kind of platform that the strategy needs."""
    if not strategy.draws_arms:
        return partial(known.counts, rng=rng)
    latent, seen = (known.latent, known.observed) if isinstance(known, ModelFile) else (known, None)
    return lambda shares, n: [latent.paths(problem.policies, shares, n, rng, seen)]
