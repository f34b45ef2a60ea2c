"""Prune: keep the states that matter at this epoch's precision, and drop the others."""

import numpy as np

from perp_ope.adaptive.strategies.base import Proposal
from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds
from perp_ope.adaptive.strategies.paper.learn2explore import Reach, stage_batch
from perp_ope.core.arrays import Floats


def prune(knowledge: TransitionBounds, negligible: float, stage: int) -> Proposal | Floats:
    """The next batch to play or, once every state is settled, each state's reach: [H, S].

    A dropped state's is 0, and its W* is at most `negligible`. A kept state's lies between W*
    and 2 W*, and is above `negligible`.
    """
    reach = Reach.of(knowledge)
    targets = reach.unsettled(negligible)
    if targets.any():
        return stage_batch(knowledge, targets, stage)
    return np.where(reach.upper > negligible, reach.upper, 0.0)
