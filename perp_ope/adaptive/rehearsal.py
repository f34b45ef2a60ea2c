"""Experiments against a simulated platform, whose truth shows how well they did."""

import statistics
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from perp_ope.adaptive import checked
from perp_ope.adaptive.course import Mode, Status, announce, play, strategy_for
from perp_ope.adaptive.outcome import plain
from perp_ope.adaptive.premises import held_against
from perp_ope.adaptive.setup import Setup, reward_range_of
from perp_ope.data.model_file import ModelSource, reached, read_model
from perp_ope.data.rules import read_rules
from perp_ope.data.sources import Source
from perp_ope.errors import Notice
from perp_ope.limits import Limits


@dataclass(frozen=True)
class Run:
    """One experiment, judged by the model's exact values."""

    best: str
    episodes: int
    regret: float
    """How far `best` truly trails the best candidate."""
    regret_bound: float
    status: Status
    rounds: int
    reward_given_up: float
    """What the truly best candidate would have earned in these episodes, less what they did."""


@dataclass(frozen=True, kw_only=True)
class Rehearsal:
    """Independent runs of one experiment."""

    mode: Mode
    epsilon: float
    delta: float
    best: str
    """The candidate with the highest exact value."""
    median_episodes: int
    wrong_picks: int
    """How many runs picked a policy more than ε from the best."""
    runs: tuple[Run, ...]
    warnings: tuple[Notice, ...]

    def to_dict(self) -> dict[str, Any]:
        """The rehearsal as strict JSON."""
        return plain(self)

    def __str__(self) -> str:
        from perp_ope.report.adaptive import render_rehearsal

        return render_rehearsal(self)

    def to_frame(self) -> pd.DataFrame:
        """One row for each run."""
        return pd.DataFrame([asdict(run) for run in self.runs])


def rehearse(
    model: ModelSource,
    policies: Source,
    *,
    epsilon: float,
    delta: float = 0.05,
    mode: Mode = "practical",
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
    """Run an `Experiment` against a model `runs` times, on counts drawn from it.

    The options are `Experiment`'s. The reward range defaults to that of the model's outcomes.
    """
    from rich.console import Console
    from rich.progress import track

    budget = checked.budget(max_episodes, min_batch, max_batch)
    mode, runs, seed = (
        checked.mode(mode),
        checked.whole("runs", runs),
        checked.whole("seed", seed, 0),
    )
    known = read_model(model, limits=limits)
    platform = known.simulator
    setup = Setup.of(
        read_rules(policies, limits=limits),
        known.space,
        horizon=platform.shape.horizon,
        reward_range=reward_range_of(platform.law(), reward_range),
        epsilon=epsilon,
        delta=delta,
        reference=reference,
        forbidden=forbidden,
        stationary=stationary,
        discount=discount,
        return_range=return_range,
        limits=limits,
        occurs=reached(platform, np.ones(platform.shape, dtype=bool)),
    )
    problem, notices = setup.problem, held_against(setup, platform)
    values = platform.values(problem.policies, problem.discount)
    announce(strategy_for(mode, problem))
    played, console = [], Console(stderr=True)
    for run in track(
        range(runs), "Rehearsing", console=console, transient=True, disable=not progress
    ):
        strategy = strategy_for(mode, problem)
        rng = np.random.default_rng([seed, run])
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
