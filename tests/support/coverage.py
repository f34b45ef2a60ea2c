"""Platforms with exact values, and how often the intervals cover them."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import perp_ope
from perp_ope.data.model_file import read_model
from perp_ope.data.write import log_frame
from perp_ope.policies.rules import compile_rules, read_rules
from tests.support.paths import MODELS


@dataclass(frozen=True)
class Platform:
    """A model and its policies, of which the first is the reference."""

    model: dict
    policies: pd.DataFrame
    reference_log: bool = True
    """Whether the reference is logged, or only named."""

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


def _replicate(platform: Platform, episodes: int, seeds: np.ndarray) -> np.ndarray:
    known = read_model(platform.model)
    simulator, reference = known.simulator, platform.policies["policy"].iloc[0]
    horizon = simulator.shape.horizon
    rules = read_rules(platform.policies)
    policies = compile_rules(rules, known.space, horizon, reference=reference).policies
    values = simulator.values(policies)
    played = [np.full(simulator.shape, 1 / simulator.shape.actions), policies.dense(0)]
    runs = []
    for seed in seeds:
        rng = np.random.default_rng([episodes, seed])
        logs = [log_frame(simulator.episodes(p, episodes, rng), known.space) for p in played]
        found = perp_ope.evaluate(
            logs[0],
            platform.policies,
            reference_logs=logs[1] if platform.reference_log else None,
            reference=reference,
            reward_range=(0, 1),
            cross_checks=False,
        ).to_frame()
        gaps = values - values[0]
        columns = [
            found["difference"] - gaps,
            found["difference_low"] - gaps,
            found["difference_high"] - gaps,
            (found["value_low"] <= values) & (values <= found["value_high"]),
            (found["simultaneous_low"] <= gaps) & (gaps <= found["simultaneous_high"]),
            found["verdict"] == "better",
        ]
        runs.append(np.column_stack(columns).astype(float))
    return np.array(runs)
