"""UnifExp: visit each cell of one step in proportion to how well it can be reached."""

import math

import numpy as np

from perp_ope.adaptive.strategies.base import Proposal
from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds
from perp_ope.adaptive.strategies.paper.learner import blend, toward, traffic
from perp_ope.core.arrays import Floats, ratio

_MARGIN = 4
"""The standard deviations by which a batch aims above a quota, so that one batch is enough."""
_ALLOWANCE = 1.05
"""The same for the error of the fitted model."""


def unifexp(
    knowledge: TransitionBounds, step: int, reach: Floats, reruns: float, seen: Floats
) -> Proposal | None:
    """The next batch, or None once every kept cell has W* · K / (2SA) visits.

    K is `reruns`. `reach` [S] is at least W* for a kept state and 0 for a dropped one, and
    `seen` [S, A] holds the visits so far. The batch reruns the policies that are sure to reach
    the states that are still short.
    """
    allowed = knowledge.allowed[step]
    quota = reach[:, None] * allowed * reruns / (2 * seen.size)
    short = np.maximum(quota - seen, 0.0).max(axis=1)
    targets = short > 0
    if not targets.any():
        return None
    arrivals = ((short + _MARGIN * np.sqrt(short) + _MARGIN) * allowed.sum(axis=1))[targets]
    routes = toward(knowledge.lower, step, targets, knowledge.allowed)
    shares = arrivals / reach[targets]
    visits = traffic(knowledge, routes, shares / shares.sum())
    episodes = max(ratio(arrivals, visits[step, targets].sum(axis=1)).max(), arrivals.sum())
    followed = knowledge.watched[step : step + 2].min()
    return Proposal(blend(knowledge, visits), math.ceil(_ALLOWANCE * episodes / followed))
