import itertools

import numpy as np
import pytest

from perp_ope.core.counts import ENDED
from perp_ope.mdp.passes import best_actions, forward, state_values
from perp_ope.mdp.policies import Policies
from tests.support.episodes import random_platform, uniform


def enumerate_value(platform, policy, discount, step, state):
    """The expected return, by walking every path."""
    if step == platform.shape.horizon or state == ENDED:
        return 0.0
    here = np.flatnonzero((platform.step == step) & (platform.state == state))
    return sum(
        policy[step, state, platform.action[o]]
        * platform.probability[o]
        * (
            platform.reward[o]
            + discount
            * enumerate_value(platform, policy, discount, step + 1, platform.next_state[o])
        )
        for o in here
    )


@pytest.mark.parametrize("discount", [1.0, 0.6])
def test_both_passes_agree_with_walking_every_path(discount):
    rng = np.random.default_rng(0)
    platform = random_platform(rng, horizon=3, states=2, actions=2)
    tables = rng.dirichlet(np.ones(2), (2, 3, 2))
    exact = [
        sum(
            w * enumerate_value(platform, table, discount, 0, s)
            for s, w in enumerate(platform.start)
        )
        for table in tables
    ]
    model, policies = platform.model(discount), Policies.of(tables)
    np.testing.assert_allclose(model.start @ state_values(model, policies)[0], exact)
    earned = (
        discount**h * model.layers[h].reward @ flow for h, _, flow in forward(model, policies)
    )
    np.testing.assert_allclose(sum(earned), exact)


def test_best_actions_beat_every_allowed_policy():
    rng = np.random.default_rng(1)
    platform = random_platform(rng, horizon=2, states=2, actions=3)
    model = platform.model()
    gain = np.array([layer.reward.reshape(2, 3) for layer in model.layers])
    allowed = np.ones(platform.shape, dtype=bool)
    allowed[0, np.arange(2), best_actions(model, gain)[0][0]] = False
    every = np.eye(3)[np.array(list(itertools.product(range(3), repeat=4))).reshape(-1, 2, 2)]
    every = every[(every * ~allowed).sum(axis=(1, 2, 3)) == 0]
    actions, value = best_actions(model, gain, allowed)
    best = platform.values(Policies.of(every)).max()
    assert model.start @ value[0] == pytest.approx(best)
    assert platform.values(Policies.of(np.eye(3)[actions][None]))[0] == pytest.approx(best)


def test_rows_and_counts_are_drawn_from_the_exact_visits():
    rng = np.random.default_rng(2)
    platform = random_platform(rng)
    policy = uniform(platform.shape)
    policy[:, 0] = [0, 1, 0]
    exact = np.array([t.flow[:, 0] for t in forward(platform.model(), Policies.of(policy[None]))])
    rows = platform.episodes(policy, 100_000, rng).counts(platform.shape)
    for counts, tolerance in [(rows, 0.006), (platform.counts(policy, 10**12, rng), 3e-6)]:
        seen = np.zeros(platform.shape)
        np.add.at(seen, (counts.step, counts.state, counts.action), counts.count / counts.episodes)
        np.testing.assert_allclose(seen.reshape(exact.shape), exact, atol=tolerance)
        assert not seen[:, 0, [0, 2]].any()
