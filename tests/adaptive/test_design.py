import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import softmax

from perp_ope.adaptive.design import Objective, evenly, occupancy_of, smoothed_max, solve
from tests.support.episodes import random_platform


def instance(seed, pooled=False):
    rng = np.random.default_rng(seed)
    model = random_platform(rng, horizon=3, states=3, actions=2).model()
    exposure = csr_array(np.tile(np.eye(6), 3)) if pooled else None
    terms = 6 if pooled else 18
    return model, Objective(rng.random((4, terms)) ** 4, 3 * rng.random(terms), 100.0, exposure)


def test_one_cost_in_a_bandit_gets_neymans_allocation():
    model = random_platform(np.random.default_rng(0), horizon=1, states=1, actions=3).model()
    objective = Objective(np.array([[1.0, 4.0, 9.0]]), np.zeros(3), 1.0)
    design = solve(model, objective, np.ones(model.shape, dtype=bool), tolerance=1e-3)
    assert design.cost == pytest.approx(36, rel=1e-3)
    assert design.policy.ravel() == pytest.approx([1 / 6, 2 / 6, 3 / 6], abs=0.01)


@pytest.mark.parametrize(("seed", "pooled"), [(0, False), (1, False), (2, True)])
def test_it_matches_a_general_optimiser(seed, pooled):
    model, objective = instance(seed, pooled)

    def slack(x):
        policy = softmax(x[1:].reshape(model.shape), axis=-1)
        return x[0] - np.log(objective.costs(occupancy_of(model, policy)))

    constraint = {"type": "ineq", "fun": slack}
    found = minimize(lambda x: x[0], np.zeros(19), method="SLSQP", constraints=constraint)
    design = solve(model, objective, np.ones(model.shape, dtype=bool))
    assert design.cost == pytest.approx(np.exp(found.fun), rel=0.015)
    assert occupancy_of(model, design.policy) == pytest.approx(design.occupancy)


@pytest.mark.parametrize("pooled", [False, True])
def test_the_gain_is_minus_the_gradient(pooled):
    model, objective = instance(3, pooled)
    here = occupancy_of(model, evenly(np.ones(model.shape, dtype=bool)))
    nudge = np.random.default_rng(0).normal(0, 1e-7, here.shape)
    before, after = (np.log(smoothed_max(objective.costs(x), 6.0)) for x in (here, here + nudge))
    assert before - after == pytest.approx(np.vdot(objective.gain(here, 6.0), nudge), rel=1e-4)


def test_it_never_plays_a_forbidden_cell():
    model, objective = instance(4)
    allowed = np.ones(model.shape, dtype=bool)
    allowed[1, :2, 0] = False
    assert not solve(model, objective, allowed).policy[~allowed].any()
