"""Logs of platforms whose state hides something, and their exact differences."""

from functools import cache

import numpy as np
import pandas as pd

import perp_ope
from perp_ope.data.model_file import read_model
from perp_ope.data.write import log_frame
from perp_ope.policies.rules import compile_rules, read_rules
from tests.support.coverage import Platform


class Hidden:
    """A platform, hidden columns or not. Its first policy is the reference."""

    def __init__(self, platform: Platform) -> None:
        self.known, self.rules = read_model(platform.model), platform.policies
        self.reference, self.shape = self.rules["policy"].iloc[0], self.known.shape
        rules, space = read_rules(self.rules), self.known.space
        stated = compile_rules(rules, space, self.shape.horizon, reference=self.reference)
        self.names, self.policies = list(stated.names), stated.policies.falling_back_to(0)
        values = self.known.values(self.policies)
        self.differences = values - values[0]

    def log(self, episodes: int, rng, policy: int | None = None, first_id: int = 1) -> pd.DataFrame:
        """Of one policy, or of actions drawn uniformly at each step."""
        uniform = np.full(self.shape, 1 / self.shape.actions)
        played = uniform if policy is None else self.policies.dense(policy)
        rows = self.known.episodes(played, episodes, rng)
        return log_frame(rows, self.known.space, first_id=first_id)

    def by_user(self, episodes: int, rng, arms=None) -> pd.DataFrame:
        """An A/B/n test in which each episode keeps one policy. It states no propensities."""
        arms = arms or range(len(self.names))
        logs = [self.log(episodes // len(arms), rng, arm, arm * episodes) for arm in arms]
        return pd.concat(logs, ignore_index=True).drop(columns="propensity")

    def evaluate(self, log, **options) -> perp_ope.Evaluation:
        usual = {
            "reference": self.reference,
            "state": list(self.known.space.state_columns),
            "horizon": self.shape.horizon,
            "cross_checks": False,
        }
        return perp_ope.evaluate(log, self.rules, **usual | options)


@cache
def named(name: str) -> Hidden:
    return Hidden(Platform.named(name))


def random_hidden(seed: int, horizon: int = 6, states: int = 3, moods: int = 2) -> Hidden:
    """A hidden mood that seldom changes, and that actions sway. Candidates are unrelated."""
    rng, outcomes = np.random.default_rng(seed), []
    level = rng.uniform(0.1, 0.9, moods)
    for state, mood, action in np.ndindex(states, moods, 2):
        after = np.outer(
            rng.dirichlet(np.full(states, 2.0)),
            0.6 * np.eye(moods)[mood] + 0.4 * rng.dirichlet(np.full(moods, 0.5)),
        )
        pays = (level[mood] * 2 + rng.random()) / 3
        outcomes += [
            {"step": "*", "state": {"seen": state, "mood": mood}, "action": f"a{action}"}
            | {"next_state": {"seen": s, "mood": m}, "reward": reward}
            | {"probability": after[s, m] * (pays if reward else 1 - pays)}
            for s, m, reward in np.ndindex(states, moods, 2)
        ]
    start = [{"state": {"seen": 0, "mood": m}, "probability": 1 / moods} for m in range(moods)]
    tables = rng.permutation(list(np.ndindex((2,) * states)))[:5]
    rules = [(f"p{p}", s, f"a{a}") for p, row in enumerate(tables) for s, a in enumerate(row)]
    model = {"horizon": horizon, "hidden": ["mood"], "start": start, "outcomes": outcomes}
    return Hidden(Platform(model, pd.DataFrame(rules, columns=["policy", "seen", "action"])))
