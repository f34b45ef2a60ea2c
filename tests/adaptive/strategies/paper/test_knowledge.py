import numpy as np
import pytest
from scipy.stats import binom

from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds, interval, outcomes_seen
from perp_ope.core.counts import CUT_OFF, ENDED, Counts, Shape
from tests.support.episodes import random_platform, uniform
from tests.support.paper import RISK, censored, lock, problem_of, skewed, tables


def chances(model):
    """[H − 1, S, A, S]."""
    states = model.shape.states
    dense = [layer.expect(np.eye(states)) for layer in model.layers[:-1]]
    return np.reshape(dense, (-1, *model.shape[1:], states))


@pytest.mark.parametrize("chance", [0.003, 0.1, 0.5, 0.97])
@pytest.mark.parametrize("trials", [1, 7, 200, 5000])
def test_each_side_of_an_interval_fails_within_its_share_of_the_risk(chance, trials):
    successes = np.arange(trials + 1.0)
    least, most = interval(successes, np.full(trials + 1, trials), 0.5)
    odds = binom.pmf(successes, trials, chance)
    share = 0.5 / (2 * trials * (trials + 1))
    assert odds[least > chance].sum() <= share
    assert odds[most < chance].sum() <= share


@pytest.mark.parametrize("successes", [0, 3, 80])
def test_the_upper_end_solves_bernsteins_inequality_at_that_share(successes):
    _, (most,) = interval(np.array([successes]), np.array([1000.0]), 0.1)
    tail = np.exp(-((1000 * most - successes) ** 2) / (2 * 1000 * most))
    assert tail == pytest.approx(0.1 / (2 * 1000 * 1001))


def test_what_never_came_up_is_bounded_at_the_fast_rate():
    _, most = interval(np.zeros(2), np.array([0, 1e12]), RISK)
    assert most[0] == 1
    assert most[1] < 200 / 1e12


@pytest.mark.parametrize("episodes", [10, 10**4, 10**12])
@pytest.mark.parametrize("cut", [0, 0.4])
def test_the_bounds_hold_the_true_chances_and_close_in_on_them(episodes, cut):
    rng = np.random.default_rng(episodes)
    simulator = skewed(rng)
    counts = censored(simulator, cut).counts(uniform(simulator.shape), episodes, rng)
    knowledge = TransitionBounds.of(problem_of(simulator), counts, RISK)
    lower, truth, upper = chances(knowledge.lower), tables(simulator)[0], chances(knowledge.upper)
    assert (lower <= truth[:-1]).all() and (truth[:-1] <= upper).all()
    assert (knowledge.lower.start <= simulator.start).all()
    assert (simulator.start <= knowledge.upper.start).all()
    if episodes == 10**12:
        assert (upper - lower)[:, 0].max() < 1e-4
        assert knowledge.watched == pytest.approx((1 - cut) ** np.arange(3), rel=1e-4)


def test_the_risk_is_shared_by_all_the_chances():
    simulator, rng = lock(horizon=3, actions=2), np.random.default_rng(0)
    counts = simulator.counts(uniform(simulator.shape), 10**6, rng)
    never_started = TransitionBounds.of(problem_of(simulator), counts, RISK).upper.start[1]
    bounded = 2 + 2 * 2 * 2 * 2
    assert never_started >= interval(np.zeros(1), np.array([1e6]), RISK / bounded)[1]


def test_a_stationary_problem_pools_its_steps_but_not_the_last():
    rng = np.random.default_rng(0)
    simulator = random_platform(rng, horizon=5, stationary=True)
    counts = simulator.counts(uniform(simulator.shape), 10**7, rng)
    pooled, apart = (
        TransitionBounds.of(problem_of(simulator, stationary=flag), counts, RISK)
        for flag in (True, False)
    )
    truth = tables(simulator)[0][:-1]
    assert (chances(pooled.lower) <= truth).all() and (truth <= chances(pooled.upper)).all()
    widths = [(chances(k.upper) - chances(k.lower)).mean() for k in (pooled, apart)]
    assert widths[0] / widths[1] == pytest.approx(1 / np.sqrt(4), rel=0.15)


def test_cut_offs_take_their_share_of_a_cells_rows():
    zeros = np.zeros(3, dtype=int)
    after, count = np.array([0, CUT_OFF, ENDED]), np.array([3.0, 1.0, 4.0])
    counts = Counts.of_rewards(Shape(2, 1, 1), zeros, zeros, zeros, after, np.zeros(3), count)
    assert outcomes_seen(counts).ravel().tolist() == [6, 0]
