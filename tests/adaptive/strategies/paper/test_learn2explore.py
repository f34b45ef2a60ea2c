"""The learner, Learn2Explore and Prune, against the exact reach of every state."""

import numpy as np
import pytest

from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds
from perp_ope.adaptive.strategies.paper.learn2explore import Reach
from perp_ope.adaptive.strategies.paper.learner import blend, toward, traffic
from tests.support.episodes import random_platform, uniform
from tests.support.paper import (
    RISK,
    censored,
    lock,
    problem_of,
    pruned,
    skewed,
    true_reach,
    true_visits,
)


def test_in_the_true_model_the_learner_finds_the_exact_reach():
    rng = np.random.default_rng(0)
    simulator = random_platform(rng)
    allowed = rng.random(simulator.shape) < 0.5
    allowed[..., 0] = True
    routes = toward(simulator.model(), 3, np.ones(4, dtype=bool), allowed)
    assert routes.value == pytest.approx(true_reach(simulator, allowed)[3])


@pytest.mark.parametrize("episodes", [0, 100, 10**5, 10**9])
def test_optimism_is_above_the_reach_and_a_sure_route_achieves_its_value(episodes):
    rng = np.random.default_rng(1)
    simulator = random_platform(rng)
    counts = simulator.counts(uniform(simulator.shape), episodes, rng)
    knowledge = TransitionBounds.of(problem_of(simulator), counts, RISK)
    reach = Reach.of(knowledge)
    assert (true_reach(simulator) <= reach.upper).all() and (reach.upper <= 1).all()
    for state in range(4):
        route = toward(knowledge.lower, 3, np.arange(4) == state, knowledge.allowed)
        policy = blend(knowledge, traffic(knowledge, route, np.ones(1)))
        assert true_visits(simulator, policy)[3, state] >= reach.lower[3, state]


def test_a_blend_has_the_visits_of_its_mixture():
    rng = np.random.default_rng(2)
    simulator = random_platform(rng)
    counts = simulator.counts(uniform(simulator.shape), 10**14, rng)
    knowledge = TransitionBounds.of(problem_of(simulator), counts, RISK)
    routes = toward(knowledge.lower, 2, np.ones(4, dtype=bool), knowledge.allowed)
    visits = traffic(knowledge, routes, np.array([0.1, 0.2, 0.3, 0.4]))
    policy = blend(knowledge, visits)
    assert true_visits(simulator, policy)[..., None] * policy == pytest.approx(visits, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_prune_keeps_only_reachable_states_and_drops_only_negligible_ones(seed):
    rng = np.random.default_rng(seed)
    simulator, epsilon_unif = skewed(rng), 1e-6
    allowed = rng.random(simulator.shape) < (0.5 if seed % 2 else 1)
    allowed[..., 1] = True
    watched = censored(simulator, 0.3 * (seed % 3))
    reach, counts, _ = pruned(watched, 32 * epsilon_unif, rng, allowed=allowed)
    truth, kept = true_reach(simulator, allowed), reach > 0
    assert kept.any() and not kept.all()
    assert (truth[kept] >= epsilon_unif).all()
    assert (truth[~kept] <= 32 * epsilon_unif).all()
    assert (truth <= reach)[kept].all() and (reach <= 2 * truth)[kept].all()
    assert allowed[counts.step, counts.state, counts.action].all()


def test_the_cost_grows_as_1_over_the_tolerance_and_not_as_its_square():
    rng = np.random.default_rng(3)
    simulator = skewed(rng)
    coarse, fine = (pruned(simulator, small, rng)[1].episodes for small in (1e-3, 1e-7))
    assert 1e3 < fine / coarse < 1e5


def test_it_opens_a_lock_that_random_play_would_not():
    simulator = lock(horizon=16, actions=5)
    reach, counts, _ = pruned(simulator, 1e-2, np.random.default_rng(4))
    assert (reach[:, 0] > 0).all()
    assert counts.episodes < 5**15 / 1000
