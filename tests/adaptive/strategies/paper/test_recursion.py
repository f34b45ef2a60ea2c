"""The masked recursion and the elimination."""

import numpy as np
import pytest

from perp_ope.adaptive.strategies.paper.elimination import eliminate, opening
from perp_ope.adaptive.strategies.paper.recursion import Recursion
from perp_ope.mdp.policies import Policies
from tests.support.episodes import random_platform
from tests.support.paper import (
    paying,
    platform,
    random_policies,
    skewed,
    tables,
    true_reach,
    true_values,
    true_visits,
)


def recurse(simulator, policies, kept=None, discount=1.0):
    """With the true model and visits, and policy 1 as the reference: each step's φ, and D̂."""
    kept = np.ones(simulator.shape[:2], dtype=bool) if kept is None else kept
    model, directions = simulator.model(discount), []
    recursion = Recursion.begin(1, true_visits(simulator, policies.dense(1)), len(policies))
    for mask in kept:
        directions.append(recursion.directions(model, policies, mask))
        recursion = recursion.advance(model, directions[-1])
    return np.reshape(directions, (*simulator.shape, -1)), recursion.difference


@pytest.mark.parametrize("discount", [1.0, 0.8])
def test_with_nothing_dropped_it_gives_the_exact_differences(discount):
    rng = np.random.default_rng(0)
    simulator = paying(random_platform(rng), -3, 2)
    policies = random_policies(rng, simulator.shape, 3, stochastic=True)
    directions, difference = recurse(simulator, policies, discount=discount)
    values = true_values(simulator, policies, discount)
    assert difference == pytest.approx(values - values[1])
    cells = [
        true_visits(simulator, policies.dense(p))[..., None] * policies.dense(p) for p in (0, 1)
    ]
    assert directions[..., 0] == pytest.approx(cells[0] - cells[1])


def test_arrivals_are_masked_by_the_step_that_they_arrive_at():
    moves, pays = np.zeros((2, 2, 2, 2)), np.zeros((2, 2, 2))
    moves[0, 0, 0, 1] = pays[1, 1] = 1
    simulator = platform([1, 0], moves, pays)
    policies = Policies.of(np.eye(2)[np.arange(2)[:, None, None].repeat(2, 1).repeat(2, 2)])
    assert recurse(simulator, policies, np.eye(2, dtype=bool))[1].tolist() == [1, 0]
    assert recurse(simulator, policies, np.array([[True, True], [True, False]]))[1][0] == 0


@pytest.mark.parametrize("seed", range(4))
def test_dropping_negligible_states_moves_a_difference_by_little(seed):
    rng = np.random.default_rng(seed)
    simulator = skewed(rng)
    policies, reach = random_policies(rng, simulator.shape, 4), true_reach(simulator)
    directions, difference = recurse(simulator, policies, reach > 1e-3)
    values = true_values(simulator, policies)
    assert not directions[reach <= 1e-3].any()
    assert 0 < np.abs(difference - (values - values[1])).max() <= 2 * 3 * reach[reach <= 1e-3].sum()


def test_unshifted_rewards_equal_shifted_ones_with_the_end_as_a_state():
    rng = np.random.default_rng(1)
    simulator = random_platform(rng, horizon=3, states=2, actions=2, ending=0.3)
    moves, pays = tables(simulator)
    wider = np.zeros((3, 3, 2, 3))
    wider[:, :2, :, :2] = moves
    wider[..., 2] = 1 - wider.sum(axis=-1)
    shifted_zero = np.full((3, 1, 2), 3 / 5)
    shifted = platform([*simulator.start, 0], wider, np.concatenate([pays, shifted_zero], axis=1))
    dense = rng.dirichlet(np.ones(2), (3, 3, 3))
    unshifted = recurse(paying(simulator, -3, 2), Policies.of(dense[:, :, :2]))[1]
    assert unshifted == pytest.approx(5 * recurse(shifted, Policies.of(dense))[1])


def test_only_a_lead_of_more_than_8_epsilon_eliminates():
    estimate = np.array([0.0, 1.0, 0.25, -0.001])
    standing = eliminate(opening(4, 0, 9.0), estimate, 0, 1 / 8, last=False, span=9.0)
    assert standing.contenders.tolist() == [True, True, True, False]
    assert (standing.best, standing.finished, standing.regret_bound) == (1, False, 0.25)
    assert standing.radius.tolist() == [0, 0.5, 0.5, 0.5]


@pytest.mark.parametrize("seed", range(30))
def test_errors_of_up_to_4_epsilon_never_break_a_claim(seed):
    rng = np.random.default_rng(seed)
    values = rng.random(6) ** 0.2
    standing = opening(6, 0, 1.0)
    for epsilon in 0.5 ** np.arange(1, 10):
        active = values[standing.contenders]
        reference = rng.integers(len(active))
        error = rng.choice([-3.999, 3.999], len(active)) * epsilon
        error[reference] = 0
        estimate = active - active[reference] + error
        standing = eliminate(standing, estimate, reference, epsilon, last=False, span=1.0)
        assert standing.contenders[values.argmax()]
        assert (values.max() - values[standing.contenders] <= 16 * epsilon).all()
        assert values.max() - values[standing.best] <= standing.regret_bound
        assert (np.abs(standing.difference - (values - values[0])) <= standing.radius).all()
        assert standing.finished == (standing.contenders.sum() == 1)
