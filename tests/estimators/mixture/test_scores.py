"""The mixture scores, against exact values."""

from dataclasses import replace

import numpy as np
import pytest

from perp_ope.core.counts import CUT_OFF
from perp_ope.estimators.mixture.scores import mixture_scores
from perp_ope.estimators.mixture.values import fit_values
from perp_ope.mdp.policies import Policies
from tests.support.cases import bundled, random_case

MANY = 10**15
"""So many episodes that their paths' shares are the exact law, to seven places."""


def drawn(made, policies, shares, episodes):
    latent = getattr(made.platform, "latent", made.platform)
    seen = getattr(made.platform, "observed", None)
    return latent.paths(policies, shares, episodes, np.random.default_rng(0), seen)


@pytest.mark.parametrize(("name", "discount"), [("loyalty", 1.0), ("fatigue", 0.8)])
@pytest.mark.parametrize("stationary", [False, True])
def test_the_mean_score_is_the_value_with_a_hidden_state_and_a_poor_model(
    name, discount, stationary
):
    made = bundled(name)
    own = made.problem.policies
    blend = 0.3 * own.dense(0) + 0.7 * own.dense(2)
    policies = Policies.of(np.array([own.dense(0), own.dense(1), blend, own.dense(2)]))
    shares = np.array([0.5, 0.2, 0.3, 0.0])  # The last is no arm, but the blend supports it.
    few = drawn(made, policies, shares, 15).counts(made.problem.shape)
    values = fit_values(few, policies, discount=discount, stationary=stationary)
    paths = drawn(made, policies, shares, MANY)
    scores = mixture_scores(paths, policies, shares, values, discount)
    truth = made.platform.values(policies, discount)
    assert paths.copies @ scores.score / MANY == pytest.approx(truth, abs=1e-5)
    assert paths.copies @ scores.weight / MANY == pytest.approx(1, abs=1e-5)
    assert (scores.weight * shares <= 1 + 1e-12).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_model_tends_to_the_true_values(seed):
    made = random_case(seed)
    problem, shape = made.problem, made.problem.shape
    counts = made.platform.counts(np.full(shape, 1 / shape.actions), MANY, np.random.default_rng(0))
    values = fit_values(counts, problem.policies, discount=problem.discount)
    assert made.platform.start @ values.v[0, : shape.states] == pytest.approx(made.values, abs=1e-5)


def test_an_episode_is_known_until_it_strays_or_is_cut_off():
    made = bundled("winback")
    policies = made.problem.policies.select([0])
    rows = made.platform.episodes(policies.dense(0), 3, np.random.default_rng(1))
    assert rows.lengths.tolist() == [6, 6, 6]
    action, after = rows.action.copy(), rows.next_state.copy()
    action[2], after[15] = (action[2] + 1) % 3, CUT_OFF
    rows = replace(rows, action=action, next_state=after).take(np.array([0, 6, 12, 16]), slice(16))
    nothing = fit_values(rows.counts(made.problem.shape).select(slice(0)), policies)
    scores = mixture_scores(rows, policies, np.ones(1), nothing, 1.0)
    assert (scores.known.tolist(), scores.strayed.tolist()) == ([2, 6, 4], [2])
    earned = [rows.reward[first:last].sum() for first, last in ((0, 2), (6, 12), (12, 16))]
    assert scores.score[:, 0] == pytest.approx(earned)
