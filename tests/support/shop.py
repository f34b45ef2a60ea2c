"""The shop of the data sets, and its policies' true values by playing them."""

import runpy
from functools import cache

import numpy as np

from tests.support.paths import ROOT

_MADE = runpy.run_path(str(ROOT / "datasets" / "shop" / "make.py"))
shop, FEATURES, POLICIES = _MADE["shop"], _MADE["FEATURES"], _MADE["POLICIES"]
RULES = ROOT / "datasets" / "shop" / "policies.csv"


@cache
def true_values(steps, episodes=100_000, discount=1.0):
    """All the policies meet the same customers and the same noise."""
    logs = (shop(episodes, steps, 10**6, policy) for policy in POLICIES.values())
    return np.array([log.reward @ discount ** (log.step - 1) / episodes for log in logs])


def true_differences(steps, episodes=100_000, discount=1.0):
    values = true_values(steps, episodes, discount)
    return values[1:] - values[0]
