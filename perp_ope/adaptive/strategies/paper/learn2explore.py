"""Learn2Explore: learn to reach each state of each step, or learn that nothing can.

W*_h(s) is the best chance that a policy of allowed actions has of being in state s at step h.
Any action can be played once there, so a cell is as reachable as its state.
"""

import math
from dataclasses import dataclass

import numpy as np

from perp_ope.adaptive.strategies.base import Proposal
from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds
from perp_ope.adaptive.strategies.paper.learner import blend, toward, traffic
from perp_ope.core.arrays import Flags, Floats
from perp_ope.mdp.model import Model

_BASE = 16
"""The episodes of stage 0, for each cell."""


@dataclass(frozen=True, eq=False)
class Reach:
    """Bounds on W* [H, S]. `lower` is what a known policy is sure to achieve."""

    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, knowledge: TransitionBounds) -> "Reach":
        """From the bounds on the transitions, and as sure as they are."""
        horizon, states, _ = knowledge.fitted.shape
        every = np.ones(states, dtype=bool)

        def best(bounds: Model) -> Floats:
            routes = (toward(bounds, step, every, knowledge.allowed) for step in range(horizon))
            return np.array([route.value for route in routes])

        return cls(best(knowledge.lower), best(knowledge.upper))

    def unsettled(self, negligible: float) -> Flags:
        """The states not yet shown to be `negligible`, nor reached half as often as they can be."""
        return (self.upper > negligible) & (2 * self.lower < self.upper)


def stage_batch(knowledge: TransitionBounds, targets: Flags, stage: int) -> Proposal:
    """Stage j: 2^j times a base number of episodes, shared evenly by the `targets` [H, S].

    Each target's share is played by the optimistic learner for that target. Every episode
    informs every target.
    """
    visits = np.zeros(knowledge.fitted.shape)
    for step in np.flatnonzero(targets.any(axis=1)).tolist():
        routes = toward(knowledge.upper, step, targets[step], knowledge.allowed)
        visits += traffic(knowledge, routes, np.ones(len(routes)))
    return Proposal(blend(knowledge, visits), _BASE * visits.size << stage)


def deepest_stage(negligible: float) -> int:
    """The stage whose targets are reached with about that chance."""
    return math.ceil(-math.log2(negligible))
