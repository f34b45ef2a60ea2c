"""Experiments against a simulated platform, whose truth shows how well they did."""

import statistics
from dataclasses import replace

import numpy as np

from perp_ope.adaptive.budget import Budget
from perp_ope.adaptive.setup import Setup, reward_range_of
from perp_ope.adaptive.simulation import platform_for, play
from perp_ope.adaptive.strategies.base import strategy_for
from perp_ope.data.model_file import ModelSource, reached, read_model
from perp_ope.data.sources import Source
from perp_ope.limits import Limits
from perp_ope.options import documented
from perp_ope.options.experiment import ExperimentOptions
from perp_ope.planning.model_checks import check_model
from perp_ope.policies.rules import read_rules
from perp_ope.results.planning import Rehearsal, Run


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
    holdout: float = 0.0,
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
        tally = play(
            strategy, platform_for(strategy, problem, platform, rng), budget, problem.discount
        )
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
