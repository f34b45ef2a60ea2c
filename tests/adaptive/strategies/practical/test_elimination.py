"""How one look picks its leader and shares δ among the rivals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from perp_ope.adaptive.strategies.practical.elimination import Survivors, take_look
from perp_ope.adaptive.strategies.practical.loop import PracticalStrategy
from perp_ope.core.counts import ENDED, Counts
from tests.support.cases import bandit

DELTA = 0.05


def look_at(rates, rows):
    """Arms that paid 1 at exactly those rates."""
    problem = bandit([(0.5, 1), *[(0.4, 1)] * (len(rates) - 1)]).problem
    problem = replace(problem, epsilon=1e-4, delta=DELTA)
    arm, reward = np.tile(np.arange(len(rates)), 2), np.repeat([1.0, 0.0], len(rates))
    count = (np.array([rates, 1 - np.array(rates)]) * rows).ravel()
    strategy, zero = PracticalStrategy(problem), 0 * arm
    strategy.warm_start(
        Counts.of_rewards(problem.shape, zero, zero, arm, zero + ENDED, reward, count)
    )
    return take_look(problem, strategy.knowledge, Survivors(-1, np.ones(len(rates))), 0.0)


@pytest.mark.parametrize(
    ("leader_rows", "slack"),
    [(1e9, 1.1), (1e5, 1.5), (1e3, 3)],
    ids=["independent errors", "correlated errors", "nearly one error"],
)
def test_the_shares_of_delta_cover_the_chance_that_any_rival_errs(leader_rows, slack):
    rows = np.array([leader_rows, *[1e5] * 12])
    look = look_at([0.5] * 13, rows)
    errors = np.random.default_rng(0).standard_normal((400_000, 13)) / np.sqrt(rows)
    scores = (errors[:, 1:] - errors[:, :1]) / np.sqrt(1 / rows[0] + 1 / rows[1])
    z = np.sqrt(2 * np.log(12 / DELTA))
    rivals_in_effect = (scores.max(axis=1) > z).mean() / ndtr(-z)
    assert 0.93 * rivals_in_effect < DELTA / look.risk < slack * rivals_in_effect


def test_dropped_rivals_give_their_share_back():
    alone, crowded = look_at([0.5, 0.5], 1e5), look_at([0.5, 0.5, *[0.1] * 10], 1e5)
    assert crowded.verdict.alive.tolist() == [True, True, *[False] * 10]
    assert alone.risk < DELTA
    assert crowded.risk == pytest.approx(alone.risk)
    assert crowded.verdict.regret_bound == pytest.approx(alone.verdict.regret_bound)


@pytest.mark.parametrize(("lead", "leader"), [(0, 0), (1e-15, 0), (1e-11, 1)])
def test_only_rounding_counts_as_a_tie(lead, leader):
    assert look_at([0.5, 0.5 + lead], 1e5).verdict.leader == leader
