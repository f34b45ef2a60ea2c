"""Each estimator's error on the platforms with exact values."""

from functools import partial
from typing import NamedTuple

import numpy as np

from tests.support.alarms import clean
from tests.support.paths import TRUTH

DIRECT, WEIGHTED = ("difference", "paper", "model"), ("dr", "pdis", "wpdis")
LOGGING, REFERENCE = 2000, 10_000


class Accuracy(NamedTuple):
    """Of one estimator's differences, pooled over the candidates."""

    error: float
    usable: float
    """The share that have an interval."""
    covered: float
    """The share of those intervals that hold the truth."""


def accuracy(name: str, runs: int, spread=map) -> dict[str, Accuracy]:
    """Every estimator, on the same fresh logs."""
    found = np.concatenate(list(spread(partial(_errors, name), range(runs))), axis=1)
    results = {}
    for estimator, (error, low, high) in zip(
        DIRECT + WEIGHTED, found.transpose(0, 2, 1), strict=True
    ):
        usable = ~np.isnan(low)
        covered = ((low <= 0) & (high >= 0))[usable].mean() if usable.any() else np.nan
        results[estimator] = Accuracy(np.sqrt(np.mean(error**2)), usable.mean(), covered)
    return results


def _errors(name: str, seed: int) -> np.ndarray:
    """[estimators, candidates, 3]: the estimate and its interval, less the truth."""
    trial = clean(name, LOGGING + REFERENCE, np.random.default_rng(seed), REFERENCE)
    truth, reference = TRUTH[name]["values"], trial.options["reference"]
    results = [
        trial.evaluate(estimator=e, reward_range=(0, 1), cross_checks=e == DIRECT[0])
        for e in DIRECT
    ]
    tables = [result.policies for result in results]
    tables += [[c for c in results[0].cross_checks if c.estimator == e] for e in WEIGHTED]
    return np.array(
        [
            [
                np.array([row.difference, *(row.difference_interval or (np.nan, np.nan))])
                - (truth[row.policy] - truth[reference])
                for row in rows
                if row.policy != reference
            ]
            for rows in tables
        ]
    )


def advantage(found: dict[str, Accuracy]) -> float:
    """How many times smaller the default's error is than both DR's and PDIS's."""
    return min(found["dr"].error, found["pdis"].error) / found["difference"].error
