"""Platforms with exact values, and how often the intervals cover them."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from perp_ope.data.model_file import read_model
from perp_ope.estimators.tabular.estimator import analyse
from perp_ope.estimators.tabular.fitted import FittedEstimator
from perp_ope.inference.intervals import Inference
from perp_ope.mdp.returns import ReturnBounds
from perp_ope.policies.candidates import Candidates
from perp_ope.policies.rules import compile_rules, read_rules
from tests.support.episodes import sample_of
from tests.support.paths import MODELS


@dataclass(frozen=True)
class Platform:
    """A model and its policies, of which the first is the reference."""

    model: dict
    policies: pd.DataFrame
    reference_log: bool = True
    """Whether the reference is logged, or only named."""
    reward_range: tuple[float, float] | None = (0, 1)

    @classmethod
    def named(cls, name: str) -> "Platform":
        model = json.loads((MODELS / f"{name}.json").read_text())
        return cls(model, pd.read_csv(MODELS / f"{name}.policies.csv", dtype=str))


def rare_lapses(rate: float = 0.001) -> Platform:
    """`winback`, where production seldom reaches the only state in which candidates differ."""
    platform = Platform.named("winback")
    for outcome in platform.model["outcomes"]:
        if (outcome["state"], outcome["action"]) == ("active", "remind"):
            outcome["probability"] = (rate if outcome["next_state"] == "lapsed" else 1 - rate) / 2
    return platform


def no_effect(seed: int = 0, states: int = 5, candidates: int = 20) -> Platform:
    """Three steps on which actions do nothing, and candidates that each change a few cells."""
    rng = np.random.default_rng(seed)
    outcomes = [
        {"step": "*", "state": f"s{state}", "action": f"a{action}", "next_state": f"s{after}"}
        | {"reward": reward, "probability": chance * (pays if reward else 1 - pays)}
        for state, pays in enumerate(rng.uniform(0.1, 0.9, states))
        for after, chance in enumerate(rng.dirichlet(np.ones(states)))
        for action in range(3)
        for reward in (0, 1)
    ]
    rules = [("production", "*", "*", "a0")] + [
        (f"c{candidate}", str(cell // states + 1), f"s{cell % states}", f"a{rng.integers(1, 3)}")
        for candidate in range(candidates)
        for cell in rng.choice(3 * states, 3, replace=False)
    ]
    start = {f"s{state}": 1 / states for state in range(states)}
    policies = pd.DataFrame(rules, columns=["policy", "step", "state", "action"])
    return Platform({"horizon": 3, "start": start, "outcomes": outcomes}, policies)


def equal_arms(rate: float, candidates: int = 20) -> Platform:
    """One step on which every action pays at the same rate, and a policy for each action."""
    actions = [f"a{action}" for action in range(candidates + 1)]
    outcomes = [
        {"step": "*", "state": "s", "action": action, "next_state": None}
        | {"reward": reward, "probability": rate if reward else 1 - rate}
        for action in actions
        for reward in (0, 1)
    ]
    policies = pd.DataFrame({"policy": actions, "action": actions})
    return Platform({"horizon": 1, "start": {"s": 1}, "outcomes": outcomes}, policies)


def noisy_jackpot(rate: float = 0.016) -> Platform:
    """Where the guard is weakest: noise of half a leap, and 2.4 jackpots due in 150 rows."""
    platform = Platform.named("jackpot")
    steady, wins, loses = platform.model["outcomes"]
    outcomes = [wins | {"probability": rate}]
    for reward in (0, 0.07):
        outcomes.append(steady | {"reward": reward, "probability": 0.5})
        outcomes.append(loses | {"reward": reward, "probability": (1 - rate) / 2})
    return replace(platform, model=platform.model | {"outcomes": outcomes})


def a_b(rewards: Callable, *, strata: int = 1, horizon: int = 1) -> Platform:
    """Two arms, with no range and no reference log. An episode stays in its stratum.

    `rewards(stratum, arm)` gives the rewards that can come, and their chances.
    """
    outcomes = [
        {"step": "*", "state": f"s{stratum}", "action": action, "next_state": f"s{stratum}"}
        | {"reward": float(reward), "probability": float(chance)}
        for stratum in range(strata)
        for arm, action in enumerate("AB")
        for reward, chance in zip(*rewards(stratum, arm), strict=True)
    ]
    start = {f"s{stratum}": 1 / strata for stratum in range(strata)}
    model = {"horizon": horizon, "start": start, "outcomes": outcomes}
    return Platform(model, pd.DataFrame({"policy": [*"AB"], "action": [*"AB"]}), False, None)


def conversions(rate: float, strata: int = 1) -> Platform:
    """Rewards of 0 or 1. B converts a fifth more, and strata differ by up to half."""

    def rewards(stratum, arm):
        chance = rate * (1 + arm / 5) * (1 + np.sin(stratum) / 2)
        return (0, 1), (1 - chance, chance)

    return a_b(rewards, strata=strata)


def amounts(*, skewed: bool = False, horizon: int = 1) -> Platform:
    """Normal rewards, or lognormal ones, on a grid of quantiles. B shifts the normal by 0.2."""
    edges = np.linspace(0, 1, 2001 if skewed else 101)
    normal = ndtri((edges[1:] + edges[:-1]) / 2)

    def rewards(_, arm):
        return (np.exp if skewed else np.asarray)(normal + arm / 5), np.diff(edges)

    return a_b(rewards, horizon=horizon)


@dataclass(frozen=True)
class Score:
    """Pooled over the candidates that differ from the reference."""

    difference: float
    value: float
    simultaneous: float
    width: float
    """The mean width of D̂'s interval, over the 3.92 standard deviations that it needs."""
    any_better: float


def score(platform: Platform, episodes: int, replicates: int, spread: Callable = map) -> Score:
    """Evaluate so many fresh pairs of logs, each with a uniform and a reference log."""
    chunks = np.array_split(np.arange(replicates), max(replicates // 50, 1))
    runs = np.concatenate(list(spread(partial(_replicate, platform, episodes), chunks)))
    error, low, high, value_covered, all_covered, better = runs.transpose(2, 0, 1)
    departs = (high > low).any(axis=0)
    width = (high - low)[:, departs].mean(axis=0) / (3.92 * error[:, departs].std(axis=0))
    return Score(
        difference=((low <= 0) & (high >= 0))[:, departs].mean(),
        value=value_covered.mean(),
        simultaneous=all_covered.all(axis=1).mean(),
        width=width.mean(),
        any_better=better.any(axis=1).mean(),
    )


def infer(platform: Platform, sample, stated) -> Inference:
    """The intervals of `evaluate`, without the time that it takes to read and check logs."""
    candidates, counts = Candidates.named(stated.policies, stated.unseen.choice, 0), sample.pooled
    declared = platform.reward_range is not None
    bounds = ReturnBounds.of(
        counts.shape.horizon,
        platform.reward_range or (counts.reward_min.min(), counts.reward_max.max()),
        can_end=counts.ends_early,
        stated=declared,
    )
    return Inference(
        analyse(FittedEstimator.of(sample, candidates, "difference"), bounds),
        candidates.identical,
        np.full(len(candidates.policies), bounds.span[0] > 0),
        0.95,
        (bounds.low[0], bounds.high[0]) if declared else (-np.inf, np.inf),
    )


def prepared(platform: Platform):
    """The model, and the policies compiled for it."""
    known, rules = read_model(platform.model), read_rules(platform.policies)
    horizon, reference = known.simulator.shape.horizon, platform.policies["policy"].iloc[0]
    return known, compile_rules(rules, known.space, horizon, reference=reference)


def _replicate(platform: Platform, episodes: int, seeds: np.ndarray) -> np.ndarray:
    known, stated = prepared(platform)
    simulator, shape = known.simulator, known.simulator.shape
    values = simulator.values(stated.policies)
    played = [np.full(shape, 1 / shape.actions), stated.policies.dense(0)]
    runs = []
    for seed in seeds:
        rng = np.random.default_rng([episodes, seed])
        logs = [simulator.episodes(p, episodes, rng) for p in played[: 1 + platform.reference_log]]
        found = infer(platform, sample_of(shape, *logs), stated)
        runs.append([_judged(found, p, values[p], values[0]) for p in range(len(values))])
    return np.array(runs, dtype=float)


def _judged(found: Inference, policy: int, value: float, baseline: float) -> list[float]:
    """A missing interval counts as one that misses."""
    gap, (estimate, _, interval) = value - baseline, found.pair(policy, -1)
    own, joint = found.value(policy).interval, found.simultaneous(policy)
    return [
        *np.subtract([estimate, *(interval or (estimate, estimate))], gap),
        own is not None and own[0] <= value <= own[1],
        joint is not None and joint[0] <= gap <= joint[1],
        joint is not None and joint[0] > 0,
    ]
