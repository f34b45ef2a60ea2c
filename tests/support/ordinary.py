"""Logs that mislead an analysis which takes them as they come, each with its cure and its truth."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import perp_ope

ARMS = np.array(["A", "B"])


class Case(NamedTuple):
    log: pd.DataFrame
    cure: dict
    truth: float
    """B's difference from A."""

    def evaluated(self, **options):
        options = {"reference": "A", "cross_checks": False} | self.cure | options
        return perp_ope.evaluate(self.log, **options)


def _frame(arm, reward, **columns):
    return pd.DataFrame({"action": ARMS[arm.astype(int)], "reward": reward * 1.0, **columns})


def _steps(rng, episodes, horizon, rate):
    arm = rng.random((episodes, horizon)) < 0.5
    episode, step = np.indices(arm.shape)
    paid = rng.random(arm.shape) < rate(arm)
    return _frame(arm.ravel(), paid.ravel(), episode=episode.ravel(), step=step.ravel() + 1)


def pending(rng, n=4000):
    """B converts sooner, and no more. Most users' windows are still open."""
    arm, done = rng.random(n) < 0.5, rng.random(n) < 0.35
    paid = (rng.random(n) < 0.2) & (done | (rng.random(n) < np.where(arm, 0.8, 0.2)))
    return Case(_frame(arm, paid, closed=done), {"where": "closed"}, 0.0)


def totals(rng, days=14):
    """One row a day and arm, with an uneven split."""
    arm = np.tile([0, 1], days)
    visitors = rng.poisson(np.where(arm, 4000, 1000))
    log = _frame(arm, rng.binomial(visitors, np.where(arm, 0.04, 0.05)), visitors=visitors)
    return Case(log, {"trials": "visitors"}, -0.01)


def amounts(rng, days=14):
    """The same for money, with each row's variance."""
    spent = [rng.exponential(10 + arm, 150) for arm in np.tile([0, 1], days)]
    sums, spread = np.sum(spent, axis=1), np.var(spent, axis=1, ddof=1)
    log = _frame(np.tile([0, 1], days), sums, n=150, spread=spread)
    return Case(log, {"trials": "n", "reward_variance": "spread"}, 1.0)


def repeat(rng, users=300):
    """One row a session, randomised by user."""
    user = np.arange(users).repeat(1 + rng.poisson(8, users))
    arm, rate = rng.random(users) < 0.5, rng.beta(1, 3, users)
    log = _frame(arm[user], rng.random(len(user)) < rate[user], user=user)
    return Case(log, {"cluster": "user"}, 0.0)


def ramp(rng, n=6000):
    """B goes from 10% to 50% of the traffic on days that convert better."""
    hour = rng.integers(14 * 24, size=n)
    late = hour >= 7 * 24
    arm = rng.random(n) < np.where(late, 0.5, 0.1)
    paid = rng.random(n) < np.where(late, 0.2, 0.08) - 0.02 * arm
    when = pd.Timestamp("2026-03-02") + pd.to_timedelta(hour, "h")
    return Case(_frame(arm, paid, when=when), {"period": "when"}, -0.02)


def sampled(rng, n=30_000):
    """Only a tenth of the rows with no reward were kept."""
    arm = rng.random(n) < 0.5
    paid = rng.random(n) < 0.02 + 0.005 * arm
    log = _frame(arm, paid, w=np.where(paid, 1.0, 10.0))
    return Case(log[paid | (rng.random(n) < 0.1)], {"weight": "w"}, 0.005)


def missing(rng, episodes=600):
    """Rewards go unrecorded, far more often under A."""
    log = _steps(rng, episodes, 3, lambda arm: 0.4 + 0.1 * arm)
    log.loc[rng.random(len(log)) < np.where(log.action == "A", 0.7, 0.1), "reward"] = np.nan
    return Case(log, {"missing_rewards": "skip"}, 0.3)


def available(rng, n=5000):
    """B is open only to users who convert more anyway."""
    keen = rng.random(n) < 0.3
    arm = keen & (rng.random(n) < 0.5)
    paid = rng.random(n) < np.where(keen, 0.3, 0.1) - 0.05 * arm
    return Case(_frame(arm, paid, open=np.where(keen, "A|B", "A")), {"available": "open"}, -0.015)


def terminated(rng, episodes=600):
    """Episodes are cut off at random, which only a column of another name says."""
    log = _steps(rng, episodes, 6, lambda arm: 0.4 + 0.1 * arm)
    log = log[log.step <= rng.geometric(0.2, episodes)[log.episode]]
    return Case(log.assign(over=log.step == 6), {"done": "over"}, 0.6)


def end_of_study(rng, episodes=150):
    """Users were watched for 8 to 12 steps, and none left."""
    log = _steps(rng, episodes, 12, lambda arm: 0.4 + 0.1 * arm)
    log = log[log.step <= rng.integers(8, 13, episodes)[log.episode]]
    return Case(log, {"cut_off": "all", "stationary": True}, 1.2)


def cost(rng, n=1000):
    """Less is better, and the cost has to be worked out."""
    arm = rng.random(n) < 0.5
    log = _frame(arm, rng.gamma(4, 2 + 0.25 * arm), fee=1.0 * arm)
    return Case(log, {"column": "reward=reward + fee", "minimize": True}, 2.0)


KINDS = [
    pending,
    totals,
    amounts,
    repeat,
    ramp,
    sampled,
    missing,
    available,
    terminated,
    end_of_study,
    cost,
]
