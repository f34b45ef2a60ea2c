"""Two messages to a user, who may open, buy and quit. All paths are listed, for exact values.

Half of the users are touchy, which no column shows.
"""

from itertools import product

import numpy as np
import pandas as pd

from perp_ope.adaptive.answer import paths_of
from perp_ope.evaluation.metrics.columns import metric_key
from perp_ope.hosting import HostedExperiment

ACTIONS = {
    "plain": (0.50, 0.30, 0.020),
    "offer": (0.55, 0.40, 0.024),
    "nudge": (0.70, 0.40, 0.031),
    "blast": (0.90, 0.40, 0.080),
}
"""The chances of an opening, of a sale after one, and of quitting."""
PLAYS = {
    "production": ("plain", "plain"),
    "late_offer": ("plain", "offer"),
    "offers": ("offer", "offer"),
    "nudges": ("nudge", "nudge"),
    "blasts": ("blast", "blast"),
}
COLUMNS = ["opened", "reward", "quit"]


def _steps(action, touchy):
    opens, buys, quits = ACTIONS[action]
    quits *= 1.6 if touchy else 0.4
    sales = {(0, 0): 1 - opens, (1, 0): opens * (1 - buys), (1, 1): opens * buys}
    for (sale, chance), gone in product(sales.items(), (0, 1)):
        yield (action, *sale, gone), chance * (quits if gone else 1 - quits)


def _paths():
    for (name, plays), touchy in product(PLAYS.items(), (False, True)):
        for first, chance in _steps(plays[0], touchy):
            for second, then in [(None, 1.0)] if first[-1] else _steps(plays[1], touchy):
                yield name, chance * then / 2, [first, second][: 1 + bool(second)]


_LISTED = list(_paths())
ARM = np.array([list(PLAYS).index(name) for name, _, _ in _LISTED])
CHANCE = np.array([chance for _, chance, _ in _LISTED])
ROWS = pd.DataFrame(
    [(n, arm, t + 1, *row) for n, (arm, _, own) in enumerate(_LISTED) for t, row in enumerate(own)],
    columns=["path", "arm", "step", "action", *COLUMNS],
).assign(state="user")
TRUTH = ROWS[COLUMNS].mul(CHANCE[ROWS["path"]], axis=0).groupby(ROWS["arm"]).sum()
TRUTH["sales"] = TRUTH["reward"] / TRUTH["opened"]
GAPS = TRUTH - TRUTH.loc["production"]
LIFTS = GAPS / TRUTH.loc["production"]


def rules(names=PLAYS):
    return [
        {"policy": name, "step": step, "state": "*", "action": action}
        for name in names
        for step, action in enumerate(PLAYS[name], 1)
    ]


SETTINGS = {
    "mode": "robust",
    "actions": list(ACTIONS),
    "horizon": 2,
    "reward_range": (0, 1),
    "epsilon": 0.03,
    "guardrail": "quit<=+0.04",
    "metric_range": {"quit": (0, 1)},
}


def guarded(names=PLAYS, **changes):
    return HostedExperiment(rules(names), **SETTINGS | changes)


def drawn(shares, episodes, rng):
    """How many episodes take each path, given the shares of all of `PLAYS`."""
    return rng.multinomial(episodes, CHANCE * np.asarray(shares)[ARM])


def log_of(shares, episodes, rng):
    """Log rows for a request's shares."""
    copies = drawn([shares.get(name, 0.0) for name in PLAYS], episodes, rng)
    paths = pd.DataFrame({"path": np.repeat(np.arange(len(ARM)), copies)})
    return paths.reset_index(names="episode").merge(ROWS).drop(columns="path")


def all_paths(space):
    """Every path once, in the codes of a space with the one state."""
    lengths, action = ROWS.groupby("path").size(), ROWS["action"].map(space.actions.index)
    state, reward = np.zeros(len(ROWS)), ROWS["reward"].to_numpy(float)
    batch = paths_of(lengths.to_numpy(), ARM < 0, ARM, state, action.to_numpy(), reward)
    batch.columns.update({metric_key(name): ROWS[name].to_numpy(float) for name in COLUMNS})
    return batch
