"""The outcome that has not come yet, worked out cell by cell for one state and two steps."""

import numpy as np

from perp_ope.adaptive.design import DensePolicies
from perp_ope.adaptive.problem import Problem
from perp_ope.adaptive.strategies.practical.influence_bounds import InfluenceBounds
from perp_ope.core.counts import ENDED, Shape
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.simulator import Simulator


def test_how_far_one_unseen_outcome_moves_a_gap():
    shape, reward, goes_on = (
        Shape(2, 1, 2),
        np.array([[0.3, 0.6], [0.7, 0.1]]),
        np.array([0.5, 0.8]),
    )
    step, action, ends = (index.ravel() for index in np.indices((2, 2, 2)))
    chance = np.where(ends, 1 - goes_on[action], goes_on[action])
    platform = Simulator(
        shape, np.ones(1), step, 0 * step, action, ends * ENDED, reward[step, action], chance
    )
    mine, theirs = np.array([[0.7, 0.3], [0.9, 0.1]]), np.array([[0.4, 0.6], [0.2, 0.8]])
    problem = Problem(
        shape=shape,
        policies=Policies.of(np.array([mine, theirs])[:, :, None]),
        reference=0,
        epsilon=0.1,
        delta=0.05,
        reward_range=(-1, 1),
        allowed=np.ones(shape, dtype=bool),
    )
    rows = np.array([[8.0, 18.0], [3.0, 6.0]])
    influence_bounds = InfluenceBounds(
        problem, platform.model(), DensePolicies(np.stack([mine, theirs], axis=-1)), rows
    )
    jump, at_start = influence_bounds.largest_influence(np.array([0]), np.array([1]))

    doubt = 2 / (rows + 2)

    def leaning(policy, extreme):
        """Each step's extreme return, and its Q when two such outcomes join each cell."""
        last = reward[1] + doubt[1] * (extreme - reward[1])
        ahead = policy[1] @ last
        far = extreme + extreme * max(extreme * ahead, 0)
        first = reward[0] + goes_on * ahead
        return np.array([[far], [extreme]]), np.array([first + doubt[0] * (far - first), last])

    (top, high), (bottom, low) = leaning(mine, 1), leaning(theirs, -1)
    q = [np.array([reward[0] + goes_on * (p[1] @ reward[1]), reward[1]]) for p in (mine, theirs)]
    alike = np.minimum(mine, theirs)
    apart = ((mine - alike) * high - (theirs - alike) * low).sum(axis=1)
    carried = goes_on * apart[1] + doubt[0] * (1 - goes_on) * apart[1]
    lead = apart[0] + alike[0] @ carried

    flows = [p * np.array([[1], [p[0] @ goes_on]]) for p in (mine, theirs)]
    shared = np.minimum(*flows)
    expected = (flows[0] - shared) * (top - q[0]) + (flows[1] - shared) * (q[1] - bottom)
    expected[0] += shared[0] * (apart[1] - (q[0][0] - q[1][0]))
    np.testing.assert_allclose(jump[:, :, 0], expected)
    np.testing.assert_allclose(at_start, lead - (mine[0] @ q[0][0] - theirs[0] @ q[1][0]))
