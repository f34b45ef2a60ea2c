"""Clean logs and logs with a planted fault, and the warnings that they draw."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

import perp_ope
from perp_ope.data.model_file import read_model
from perp_ope.data.write import log_frame
from perp_ope.notices import is_severe
from perp_ope.policies.rules import compile_rules, policy_frame, read_rules
from tests.support.coverage import Platform

ALARMS = (
    "not_markov",
    "logs_disagree",
    "reference_mismatch",
    "propensity_mismatch",
    "confounded",
    "estimators_disagree",
    "carryover",
    "split_mismatch",
    "state_after_action",
    "repeated_units",
    "allocation_shifts",
    "action_unavailable",
    "cost_maximized",
    "rows_unweighted",
    "cut_off",
)


class Shop:
    """A simulated platform that writes logs. Its first policy is the reference."""

    def __init__(self, name: str) -> None:
        platform = Platform.named(name)
        known = read_model(platform.model)
        self.simulator, self.space, self.rules = known.simulator, known.space, platform.policies
        self.reference, shape = self.rules["policy"].iloc[0], self.simulator.shape
        rules = read_rules(self.rules)
        stated = compile_rules(rules, self.space, shape.horizon, reference=self.reference)
        self.production = stated.policies.dense(0)
        self.uniform = np.full(shape, 1 / shape.actions)

    def log(self, policy: np.ndarray, episodes: int, rng: np.random.Generator) -> pd.DataFrame:
        return log_frame(self.simulator.episodes(policy, episodes, rng), self.space)


shop = cache(Shop)


@dataclass(frozen=True)
class Trial:
    """One call of `evaluate`."""

    logs: pd.DataFrame
    reference_logs: pd.DataFrame | None
    policies: pd.DataFrame
    options: dict

    def evaluate(self, **options) -> perp_ope.Evaluation:
        return perp_ope.evaluate(
            self.logs, self.policies, reference_logs=self.reference_logs, **self.options | options
        )

    def with_both(self, change, **options) -> "Trial":
        logs = change(self.logs), change(self.reference_logs)
        return Trial(*logs, self.policies, self.options | options)


def clean(name, episodes, rng, reference_episodes=None, **options) -> Trial:
    """So many episodes in all: half uniform, and half the reference's."""
    known, later = shop(name), reference_episodes or episodes // 2
    logs = known.log(known.uniform, episodes - later, rng), known.log(known.production, later, rng)
    horizon = known.simulator.shape.horizon
    return Trial(*logs, known.rules, {"reference": known.reference, "horizon": horizon} | options)


def scaled_rewards(draw, episodes, rng):
    def scale(log):
        return log.assign(reward=log["reward"] * draw(rng, len(log)))

    return clean("scattered", episodes, rng).with_both(scale)


def cut_off(episodes, rng):
    trial = clean("rentals", episodes, rng)
    log, step = trial.logs, trial.logs["step"].astype(int)
    episode = pd.factorize(log["episode"])[0]
    watched = rng.geometric(0.15, episode.max() + 1)[episode]
    ended = step == step.groupby(episode).transform("max")
    return replace(trial, logs=log.assign(done=ended)[step <= watched])


def copies(episodes, rng):
    """The strongest likeness that a cluster can have: ten copies of one episode."""

    def repeat(log):
        user = log["episode"].astype(str) + f"-{rng.integers(10**9)}"
        return pd.concat(log.assign(user=user, episode=user + f"-{i}") for i in range(10))

    return clean("scattered", episodes // 10, rng).with_both(repeat, cluster="user")


def markets(episodes, rng):
    """Forty markets, each with its own level of reward, in one log and with one action."""
    trial, known = clean("segments", episodes, rng), shop("segments")
    logs = []
    for name, policy in ("trial", known.uniform), ("usual", known.production):
        for market in range(20):
            played = policy
            if name == "trial":
                played = np.eye(policy.shape[2])[rng.integers(policy.shape[2])] + 0 * policy
            log = known.log(played, episodes // 40, rng).assign(market=f"{name}{market}")
            log["episode"] = log["market"] + "-" + log["episode"].astype(str)
            log["reward"] *= rng.uniform(0.5, 1.5)
            logs.append(log.assign(propensity=1 / policy.shape[2]))
    options = trial.options | {"cluster": "market"}
    return Trial(pd.concat(logs[:20]), pd.concat(logs[20:]), trial.policies, options)


def treatments(episodes, rng, states=3, spread=1.5, logged="taken"):
    """One step, at which the chance of treatment varies from row to row around 0.6."""
    chance = 1 / (1 + np.exp(-rng.normal(0.4, spread, episodes)))
    treated, state = rng.random(episodes) < chance, rng.integers(states, size=episodes)
    propensity = {"taken": np.where(treated, chance, 1 - chance), "treatment": chance}[logged]
    reward = rng.random(episodes) < 0.2 + 0.1 * treated
    columns = {
        "state": state,
        "action": treated * 1,
        "reward": reward * 1,
        "propensity": propensity,
    }
    policies = pd.DataFrame({"policy": ["all", "none"], "action": [1, 0]})
    return Trial(pd.DataFrame(columns), None, policies, {})


def targeted(episodes, rng, ramp=False):
    """Treatment does nothing, and goes more to those who buy anyway, or more in a good season."""
    keen = np.linspace(0, 1, episodes) if ramp else rng.integers(2, size=episodes)
    chance = 0.3 + 0.4 * keen
    treated = rng.random(episodes) < chance
    columns = {
        "action": treated * 1,
        "reward": (rng.random(episodes) < 0.2 + 0.1 * keen) * 1,
        "propensity": np.where(treated, chance, 1 - chance),
    }
    policies = pd.DataFrame({"policy": ["all", "none"], "action": [1, 0]})
    return Trial(pd.DataFrame(columns), None, policies, {})


def learning(episodes, rng, batch=100):
    """Thompson sampling on two arms, with a tenth of the traffic at random."""
    wins, losses, rows = np.ones(2), np.ones(2), []
    for _ in range(episodes // batch):
        chance = 0.05 + 0.9 * np.mean(np.diff(rng.beta(wins, losses, (200, 2))) > 0)
        action = (rng.random(batch) < chance) * 1
        reward = (rng.random(batch) < 0.2 + 0.02 * action) * 1
        wins += np.bincount(action, reward, 2)
        losses += np.bincount(action, 1 - reward, 2)
        propensity = np.where(action, chance, 1 - chance)
        rows.append(pd.DataFrame({"action": action, "reward": reward, "propensity": propensity}))
    policies = pd.DataFrame({"policy": ["all", "none"], "action": [1, 0]})
    return Trial(pd.concat(rows), None, policies, {})


def exploring(name, stated, played, episodes, rng):
    """The reference's rules explore at one rate, and its log at another."""
    trial, known = clean(name, episodes, rng), shop(name)
    policy = known.production + played * (known.uniform - known.production)
    trial = replace(trial, reference_logs=known.log(policy, episodes // 2, rng))
    if not stated:
        return trial
    rules = policy_frame(
        known.production + stated * (known.uniform - known.production), known.space, known.reference
    )
    return replace(trial, policies=rules)


def merged_states(episodes, rng):
    known = shop("scattered")
    log = known.log(known.uniform, episodes, rng)
    log["state"] = log["state"].astype(str).map({f"s{i}": f"pair{i // 2}" for i in range(6)})
    return Trial(log, None, pd.DataFrame({"policy": ["first"], "action": ["a0"]}), {})


def hidden_users(episodes, rng):
    def thin(log):
        episode = pd.factorize(log["episode"])[0]
        paying = rng.choice([0.6, 1.0], episode.max() + 1)[episode]
        return log.assign(reward=log["reward"] * (rng.random(len(log)) < paying))

    return clean("scattered", episodes, rng).with_both(thin)


def carry_over(episodes, rng):
    def tire(log):
        again = (log["action"] == log["action"].shift()) & (log["step"].astype(int) > 1)
        return log.assign(reward=log["reward"] * ~(again & (rng.random(len(log)) < 0.1)))

    trial = clean("rentals", episodes, rng, reference_episodes=1)
    return Trial(tire(trial.logs), None, trial.policies, {})


def fading(episodes, rng):
    def fade(log):
        kept = rng.random(len(log)) < 1 - 0.03 * (log["step"].astype(int) - 1)
        return log.assign(reward=log["reward"] * kept)

    return clean("rentals", episodes, rng).with_both(fade, stationary=True)


def season(name, loss, episodes, rng, state=None):
    """The reference log loses a share of its rewards, everywhere or in one state."""
    trial = clean(name, episodes, rng)
    log = trial.reference_logs
    lost = (rng.random(len(log)) < loss) & (True if state is None else log["state"] == state)
    return replace(trial, reference_logs=log.assign(reward=log["reward"] * ~lost))


def hidden_promise(episodes, rng):
    """A free trial pays at the next step, and the state does not say who had one."""
    action = rng.integers(2, size=(episodes, 2))
    paid = rng.random(episodes) < 0.2 + 0.1 * action[:, 0]
    reward = np.column_stack([np.zeros(episodes), paid])
    episode, step = np.divmod(np.arange(2 * episodes), 2)
    columns = {"action": action.ravel(), "reward": reward.ravel(), "propensity": 0.5}
    policies = pd.DataFrame({"policy": ["all", "none"], "action": [1, 0]})
    return Trial(pd.DataFrame({"episode": episode, "step": step, **columns}), None, policies, {})


def all_ones(episodes, rng):
    trial = clean("rentals", episodes, rng)
    return replace(trial, logs=trial.logs.assign(propensity=1.0))


def _rare(rng, size):
    return rng.random(size) < 0.003


def _heavy(rng, size):
    return rng.pareto(1.1, size)


def _continuous(rng, size):
    return rng.normal(1, 2, size)


HARD = {
    "`scattered`, 12 episodes": (partial(clean, "scattered"), 12),
    "`rentals`, stationary": (partial(clean, "rentals", stationary=True), 4000),
    "`rentals`, 20 reference episodes": (partial(clean, "rentals", reference_episodes=20), 4000),
    "`rentals`, one log cut off": (cut_off, 4000),
    "`scattered`, a reward in 600 rows": (partial(scaled_rewards, _rare), 4000),
    "`scattered`, Pareto rewards": (partial(scaled_rewards, _heavy), 4000),
    "`scattered`, continuous rewards": (partial(scaled_rewards, _continuous), 4000),
    "`scattered`, a reference that explores": (partial(exploring, "scattered", 0.1, 0.1), 4000),
    "`scattered`, clusters of 10 copies": (copies, 4000),
    "`segments`, 40 markets with one action each": (markets, 4000),
    "Propensities that vary within a state": (treatments, 4000),
    "The same over 1,000 states": (partial(treatments, states=1000), 4000),
    "Thompson sampling": (learning, 4000),
}
"""Logs with no fault that are hard on a test, and their episodes."""
FAULTS = {
    "`scattered`, pairs of states merged": ("not_markov", merged_states),
    "`scattered`, half of the users pay 40% less often": ("not_markov", hidden_users),
    "`rentals`, a repeated price sells 10% less": ("not_markov", carry_over),
    "`rentals`, stationary, sales fall 3% a step": ("not_markov", fading),
    "`rentals`, one log earns 10% less": ("logs_disagree", partial(season, "rentals", 0.1)),
    "`segments`, one log earns 20% less": ("logs_disagree", partial(season, "segments", 0.2)),
    "`scattered`, one log earns 15% less in one state": (
        "logs_disagree",
        partial(season, "scattered", 0.15, state="s0"),
    ),
    "`rentals`, the reference explores 0.1% of the time": (
        "reference_mismatch",
        partial(exploring, "rentals", 0, 0.001),
    ),
    "`scattered`, it explores 12% and not 10%": (
        "reference_mismatch",
        partial(exploring, "scattered", 0.1, 0.12),
    ),
    "`rentals`, every propensity is 1": ("propensity_mismatch", all_ones),
    "The probability of treatment, 0.6": (
        "propensity_mismatch",
        partial(treatments, spread=0, logged="treatment"),
    ),
    "The probability of treatment, 0.6, over 10,000 states": (
        "propensity_mismatch",
        partial(treatments, states=10_000, spread=0, logged="treatment"),
    ),
    "The probability of treatment, varying": (
        "propensity_mismatch",
        partial(treatments, logged="treatment"),
    ),
    "Treatment goes more to those who buy anyway": ("confounded", targeted),
    "Treatment is ramped up as the season improves": ("confounded", partial(targeted, ramp=True)),
    "An action pays a step later, unseen by the state": ("estimators_disagree", hidden_promise),
}
"""Planted faults, and the warning that each should draw."""
FAINT = {
    "`rentals`, one log earns 2% less": ("logs_disagree", partial(season, "rentals", 0.02)),
}
"""A fault that 20,000 episodes say little about."""


def caught(code: str, make, runs: int, spread=map) -> float:
    """The share of runs of 20,000 episodes that raise this alarm."""
    return alarms(make, 20_000, runs, spread, code == "estimators_disagree")[code] / runs


def alarms(make, episodes: int, runs: int, spread=map, cross_checks: bool = True) -> Counter:
    """In how many runs each alarm was raised, and under `any` at least one."""
    found = spread(partial(_raised, make, episodes, cross_checks), range(runs))
    return Counter(code for codes in found for code in codes + ["any"] * bool(codes))


def _raised(make, episodes: int, cross_checks: bool, seed: int) -> list[str]:
    found = make(episodes, np.random.default_rng([episodes, seed])).evaluate(
        cross_checks=cross_checks
    )
    return raised(found)


def raised(found: perp_ope.Evaluation) -> list[str]:
    """The alarms among the warnings. Cut-offs that the log declares are none."""
    codes = (n.code for n in found.warnings if n.code != "cut_off" or is_severe(n))
    return [code for code in codes if code in ALARMS]
