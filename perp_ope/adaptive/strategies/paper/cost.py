"""What a run will cost, from the problem's size alone, and the sizes that cannot be run."""

import math

from perp_ope.adaptive.strategies.paper.schedule import Epoch
from perp_ope.core.counts import Shape
from perp_ope.errors import LimitError

MOST_EPISODES = 2**53
"""Counts are 64-bit floats, which hold every whole number up to this."""
MOST_ROUTES = 20_000_000
"""Steps × states² × actions: the size of the learner's policies toward one step's states."""

_DESIGN_VALUE = 4.0
"""min_λ ‖φ‖²_{λ⁻¹} for two policies that share no cell: the stand-in for the unknown value."""


def phases(epoch: Epoch) -> list[float]:
    """About how many episodes an epoch gives to its reference, and then to each step."""
    step = epoch.k_unif + _DESIGN_VALUE / epoch.epsilon_exp
    return [epoch.reference_episodes(0.0), *[step] * epoch.shape.horizon]


def forecast(shape: Shape, policies: int, risk: float, last: int, first: int = 1) -> float:
    """About how many episodes epochs `first` to `last` take. Infinite if far beyond counting."""
    total = 0.0
    for number in range(first, last + 1):
        total += sum(phases(Epoch(shape, number, policies, risk)))
        if total > MOST_EPISODES**2:
            return math.inf
    return total


def check_size(shape: Shape, episodes: float) -> None:
    """Refuse a run that could not be counted, or planned."""
    horizon, states, actions = shape
    if episodes > MOST_EPISODES:
        needed = f"about {episodes:.1e}" if episodes < math.inf else "over 1e+31"
        raise LimitError(
            f"Paper mode would need {needed} episodes for this epsilon and reward range with "
            f"{horizon} steps, {states} states and {actions} actions, and counts are exact only "
            f"up to {MOST_EPISODES:.1e}. Use practical mode, or raise epsilon: each doubling "
            "divides the cost by 3 to 4."
        )
    routes = horizon * states**2 * actions
    if routes > MOST_ROUTES:
        raise LimitError(
            f"Paper mode plans a route to every state, and steps × states² × actions is "
            f"{routes:,} here, above its limit of {MOST_ROUTES:,}. Use practical mode, or merge "
            "states."
        )
