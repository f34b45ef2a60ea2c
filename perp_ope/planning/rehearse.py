"""Experiments against a simulated platform, whose truth shows how well they did."""

import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from perp_ope.adaptive.budget import Budget, earned
from perp_ope.adaptive.setup import Setup, reward_range_of
from perp_ope.adaptive.strategies.base import Strategy, strategy_for
from perp_ope.core.arrays import Floats
from perp_ope.core.counts import Counts
from perp_ope.data.model_file import ModelSource, reached, read_model
from perp_ope.data.sources import Source
from perp_ope.limits import Limits
from perp_ope.options import documented
from perp_ope.options.experiment import ExperimentOptions
from perp_ope.planning.model_checks import check_model
from perp_ope.policies.rules import read_rules
from perp_ope.results.outcome import Status
from perp_ope.results.planning import Rehearsal, Run

_CEILING = 10**18
"""Where a simulated run ends at the latest, because simulators count in 64 bits."""


@documented("rehearse")
def rehearse(
    model: ModelSource,
    policies: Source,
    *,
    epsilon: float,
    delta: float = 0.05,
    mode: str = "practical",
    runs: int = 1,
    seed: int = 0,
    reference: str | None = None,
    max_episodes: int | None = None,
    min_batch: int | None = None,
    max_batch: int | None = None,
    forbidden: Source | None = None,
    stationary: bool = False,
    discount: float = 1.0,
    reward_range: tuple[float, float] | None = None,
    return_range: tuple[float, float] | None = None,
    limits: Limits = Limits(),
    progress: bool = False,
) -> Rehearsal:
    """Run an `Experiment` against a model `runs` times, on counts drawn from it."""
    from rich.console import Console
    from rich.progress import track

    options = ExperimentOptions.of(locals())
    budget = Budget.of(options)
    known = read_model(model, limits=limits)
    platform = known.simulator
    rewards = reward_range_of(platform.law(), options.reward_range)
    setup = Setup.of(
        read_rules(policies, limits=limits),
        known.space,
        replace(options, horizon=platform.shape.horizon, reward_range=rewards),
        forbidden,
        occurs=reached(platform, np.ones(platform.shape, dtype=bool)),
    )
    problem, notices = setup.problem, check_model(setup, platform)
    values = platform.values(problem.policies, problem.discount)
    strategy_for(mode, problem).announce()
    played, console = [], Console(stderr=True)
    for run in track(
        range(options.runs), "Rehearsing", console=console, transient=True, disable=not progress
    ):
        strategy = strategy_for(mode, problem)
        rng = np.random.default_rng([options.seed, run])
        tally = play(strategy, partial(platform.counts, rng=rng), budget, problem.discount)
        standing = strategy.standing()
        played.append(
            Run(
                best=setup.names[standing.best],
                episodes=tally.episodes,
                regret=float(values.max() - values[standing.best]),
                regret_bound=float(standing.regret_bound),
                status=tally.status,
                rounds=tally.rounds,
                reward_given_up=float(values.max() * tally.episodes - tally.earned),
            )
        )
    return Rehearsal(
        mode=mode,
        epsilon=problem.epsilon,
        delta=problem.delta,
        best=setup.names[int(values.argmax())],
        median_episodes=round(statistics.median(run.episodes for run in played)),
        wrong_picks=sum(run.regret > problem.epsilon for run in played),
        runs=tuple(played),
        warnings=(*setup.notices, *notices),
    )


class RunTotals(NamedTuple):
    """How a simulated run ended, what it cost and what it earned."""

    status: Status
    episodes: int
    rounds: int
    earned: float


def play(
    strategy: Strategy,
    platform: Callable[[Floats, int], Counts],
    budget: Budget,
    discount: float = 1.0,
) -> RunTotals:
    """Run a strategy to its end. `platform` plays a policy [H, S, A] for so many episodes."""
    budget = replace(budget, max_episodes=min(budget.max_episodes or _CEILING, _CEILING))
    spent, rounds, paid = 0, 0, 0.0
    while (status := budget.status(strategy.finished, spent)) == "running":
        proposal = budget.fit(strategy.propose(), spent)
        counts = platform(proposal.policy, proposal.episodes)
        strategy.update(proposal, counts)
        spent, rounds, paid = spent + counts.episodes, rounds + 1, paid + earned(counts, discount)
    return RunTotals(status, spent, rounds, paid)
