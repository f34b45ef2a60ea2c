"""Platforms with several outcomes, whose true values are exact."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

ACTIONS = np.array(["none", "mail", "offer"])
STATES = np.array(["cold", "warm", "hot"])
RULES = [
    {"policy": "quiet", "state": "*", "action": "none"},
    {"policy": "mail", "state": "*", "action": "mail"},
    {"policy": "targeted", "state": "hot", "action": "offer"},
    {"policy": "targeted", "state": "warm", "action": "mail"},
]
PLAYS = {"quiet": [0, 0, 0], "mail": [1, 1, 1], "targeted": [0, 1, 2]}
COUNTRIES = np.array(["DE", "FR", "UK", "US"])

_START = np.array([0.5, 0.3, 0.2])
_BUYS = np.array([[0.08, 0.12, 0.14], [0.15, 0.22, 0.24], [0.30, 0.33, 0.45]])
_BASKET = np.array([[20.0, 19.0, 15.0], [30.0, 28.0, 24.0], [45.0, 44.0, 38.0]])
_QUITS = np.array([[0.03, 0.06, 0.04], [0.02, 0.035, 0.03], [0.01, 0.02, 0.015]])
_RISES = np.array([0.15, 0.3, 0.4])


@dataclass(frozen=True)
class Shop:
    """Customers buy, spend a skewed amount, warm up or cool down, and may quit for good."""

    horizon: int = 1
    skew: float = 0.6
    """The standard deviation of the logarithm of a basket."""
    rarity: float = 1.0
    """Purchases are so many times less likely."""

    def log(self, episodes, seed=0):
        """Actions are drawn evenly at each step."""
        rng, parts = np.random.default_rng(seed), []
        who, state = np.arange(episodes), rng.choice(3, episodes, p=_START)
        country = rng.integers(len(COUNTRIES), size=episodes)
        for step in range(1, self.horizon + 1):
            action = rng.integers(3, size=len(who))
            order = rng.random(len(who)) < _BUYS[state, action] / self.rarity
            size = rng.lognormal(-(self.skew**2) / 2, self.skew, len(who))
            quits = rng.random(len(who)) < _QUITS[state, action]
            columns = {
                "episode": who,
                "step": step,
                "state": pd.Categorical.from_codes(state, STATES),
                "action": pd.Categorical.from_codes(action, ACTIONS),
                "spend": order * size * _BASKET[state, action],
                "order": 1.0 * order,
                "quit": 1.0 * quits,
                "country": pd.Categorical.from_codes(country[who], COUNTRIES),
            }
            parts.append(pd.DataFrame(columns))
            state = np.clip(state + np.where(rng.random(len(who)) < _RISES[action], 1, -1), 0, 2)
            who, state = who[~quits], state[~quits]
        log = pd.concat(parts, ignore_index=True)
        if self.horizon == 1:
            return log.drop(columns=["episode", "step"])
        return log.sort_values(["episode", "step"], ignore_index=True)

    def values(self, policy):
        """Each outcome's mean total, and the basket as their ratio."""
        cells, mass = (np.arange(3), np.array(PLAYS[policy])), _START
        buys, up = _BUYS[cells] / self.rarity, _RISES[cells[1]]
        totals = np.zeros(3)
        for _ in range(self.horizon):
            totals += np.array([buys * _BASKET[cells], buys, _QUITS[cells]]) @ mass
            stay = mass * (1 - _QUITS[cells])
            mass = np.bincount([1, 2, 2, 0, 0, 1], np.append(stay * up, stay * (1 - up)))
        found = dict(zip(("spend", "order", "quit"), totals.tolist(), strict=True))
        return found | {"basket": found["spend"] / found["order"]}


def ab_log(rows, seed=0, conversion=(0.1, 0.13)):
    """A plain A/B test, or with more rates of conversion an A/B/n test."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(len(conversion), size=rows)
    order = rng.random(rows) < np.array(conversion)[arm]
    return pd.DataFrame(
        {
            "action": pd.Categorical.from_codes(arm, list("ABCDEFGH"[: len(conversion)])),
            "reward": 1.0 * order,
            "spend": order * rng.gamma(3, 10, rows),
            "visits": 1.0 + rng.poisson(2 + order),
            "quit": 1.0 * (rng.random(rows) < 0.02),
            "country": pd.Categorical.from_codes(rng.integers(4, size=rows), COUNTRIES),
        }
    )


def named(results, name):
    """The metric or policy of that name."""
    return next(r for r in results if name in (getattr(r, "name", None), getattr(r, "policy", 0)))
