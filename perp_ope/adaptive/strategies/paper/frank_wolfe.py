"""Online Frank-Wolfe: each batch lowers the largest ‖φ‖², given the visits that really came."""

import numpy as np

from perp_ope.adaptive.design import Objective, evenly, occupancy_of, solve
from perp_ope.adaptive.strategies.base import Proposal
from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds
from perp_ope.adaptive.strategies.paper.learner import blend, plan, through, traffic
from perp_ope.core.arrays import Floats

_OPTIMISM = 0.125
"""The share of a batch that the optimistic learner plays."""
_SHARPNESS = 8.0
_ITERATIONS = 24
_TOLERANCE = 0.1


def frank_wolfe(
    knowledge: TransitionBounds, step: int, directions: Floats, seen: Floats, episodes: int
) -> Proposal:
    """One batch for `directions` [S × A, P], not all 0, after the visits `seen` [S, A].

    The optimistic learner's reward is the gradient of the smoothed objective at the visits so
    far. That is one corner of the polytope, and a design mixes many, so the rest of the batch
    holds the iterations that would follow, run ahead in the fitted model.
    """
    model, allowed = through(knowledge.fitted, step), knowledge.allowed
    objective = Objective.of_norms(directions, step, seen, episodes)

    gradient = objective.gain(np.zeros(model.shape), _SHARPNESS)[step]
    learner = plan(knowledge.upper, step, gradient[:, :, None], allowed)
    visits = traffic(knowledge, learner, np.array([_OPTIMISM]))

    ahead = Objective.of_norms(
        directions, step, seen + episodes * visits[step], (1 - _OPTIMISM) * episodes
    )
    design = solve(model, ahead, allowed[: step + 1], iterations=_ITERATIONS, tolerance=_TOLERANCE)
    policy = np.concatenate([design.policy, evenly(allowed[step + 1 :])])
    visits += (1 - _OPTIMISM) * occupancy_of(knowledge.fitted, policy)
    return Proposal(blend(knowledge, visits), episodes)
