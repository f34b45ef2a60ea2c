import numpy as np
import pytest

from perp_ope.adaptive.strategies.paper.reference import (
    choose_reference,
    disagreement,
    episodes_missing,
    visit_frequencies,
)
from perp_ope.adaptive.strategies.paper.schedule import Epoch
from perp_ope.core.counts import Counts
from perp_ope.mdp.policies import Policies
from tests.support.episodes import random_platform, uniform
from tests.support.paper import censored, figure1, platform, random_policies, tables, true_visits


def exact_disagreement(simulator, policy, reference, discount):
    moves, rewards = tables(simulator)
    visits, value, total = true_visits(simulator, reference), np.zeros(len(simulator.start)), 0.0
    for step in reversed(range(len(rewards))):
        q = discount**step * rewards[step] + moves[step] @ value
        value = (policy[step] * q).sum(axis=1)
        total += visits[step] @ ((policy[step] - reference[step]) * q).sum(axis=1) ** 2
    return total


@pytest.mark.parametrize("stochastic", [False, True])
def test_disagreement_is_its_definition(stochastic):
    rng = np.random.default_rng(0)
    simulator = random_platform(rng)
    policies = random_policies(rng, simulator.shape, 3, stochastic)
    dense = [policies.dense(p) for p in range(3)]
    exact = [[exact_disagreement(simulator, p, r, 0.9) for p in dense] for r in dense]
    assert disagreement(simulator.model(0.9), policies) == pytest.approx(np.array(exact))


def test_figure1_has_the_papers_reference_cost():
    simulator, policies = figure1()
    _, largest = choose_reference(simulator.model(), policies)
    assert 2 * largest / 0.01**2 == pytest.approx(600)


def test_the_reference_is_the_policy_between_the_others():
    bandit = platform([1], np.zeros((1, 1, 3, 1)), np.array([[[0.1, 0.9, 0.4]]]))
    arms = Policies.of(np.eye(3).reshape(3, 1, 1, 3))
    assert choose_reference(bandit.model(), arms) == (2, pytest.approx(0.5**2))


@pytest.mark.parametrize("cut", [0, 0.3])
def test_the_reference_episodes_give_the_visits_to_the_papers_precision(cut):
    rng = np.random.default_rng(1)
    simulator = random_platform(rng)
    policy, epoch = uniform(simulator.shape), Epoch(simulator.shape, 6, 2, 0.025)
    wanted, counts = int(epoch.reference_episodes(0.0)), Counts.empty(simulator.shape)
    while missing := episodes_missing(counts, wanted):
        counts += censored(simulator, cut).counts(policy, missing, rng)
    assert counts.episodes == pytest.approx(wanted / (1 - cut) ** 3, rel=1e-3)
    error = visit_frequencies(counts) - true_visits(simulator, policy)
    assert np.abs(error).max() <= np.sqrt(2 * np.log(30 * 4 * 36 * 4 / 0.025) / wanted)


def test_the_missing_episodes_allow_for_those_that_will_be_cut_off():
    rng = np.random.default_rng(2)
    simulator = censored(random_platform(rng), 0.3)
    counts = simulator.counts(uniform(simulator.shape), 10**6, rng)
    assert episodes_missing(counts, 10**6) == pytest.approx(10**6 / 0.7**3 - 10**6, rel=0.02)


def test_episodes_that_are_all_cut_off_count_for_nothing():
    rng = np.random.default_rng(2)
    simulator = censored(random_platform(rng), 1.0)
    assert episodes_missing(simulator.counts(uniform(simulator.shape), 500, rng), 100) == 100
