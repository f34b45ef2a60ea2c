"""What both modes work out from a problem before they start."""

import numpy as np

from perp_ope.adaptive.strategy import Problem
from perp_ope.mdp.arrays import Ints
from perp_ope.mdp.returns import ReturnBounds


def distinct(problem: Problem) -> tuple[Ints, Ints]:
    """One policy of each kind, the reference first, and each policy's place among those.

    Identical candidates can never be told apart, so one stands for them all.
    """
    choice, places = problem.policies.choice, dict[bytes, int]()
    order = [problem.reference, *range(len(problem.policies))]
    place = np.array([places.setdefault(choice[:, :, p].tobytes(), len(places)) for p in order])
    return np.array(order)[np.unique(place, return_index=True)[1]], place[1:]


def return_bounds(problem: Problem) -> ReturnBounds:
    """What an episode can earn. An early end that has not been seen yet may still come."""
    return ReturnBounds.of(
        problem.shape.horizon,
        problem.reward_range,
        return_range=problem.return_range,
        discount=problem.discount,
    )
