"""The ε-best policy identification problem that an experiment solves, integer-coded."""

from dataclasses import dataclass

import numpy as np

from perp_ope.core.arrays import Flags, Ints
from perp_ope.core.counts import Shape
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.returns import ReturnBounds


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Find one of `policies` within `epsilon` of the best, with a risk of at most `delta`."""

    shape: Shape
    policies: Policies
    """Each has a rule for every step and state."""
    reference: int
    epsilon: float
    delta: float
    reward_range: tuple[float, float]
    return_range: tuple[float, float] | None = None
    discount: float = 1.0
    stationary: bool = False
    allowed: Flags
    """[H, S, A]: the cells that exploration may play."""

    def distinct(self) -> tuple[Ints, Ints]:
        """One policy of each kind, the reference first, and each policy's place among those.

        Identical candidates can never be told apart, so one stands for them all.
        """
        choice, places = self.policies.choice, dict[bytes, int]()
        order = [self.reference, *range(len(self.policies))]
        place = np.array([places.setdefault(choice[:, :, p].tobytes(), len(places)) for p in order])
        return np.array(order)[np.unique(place, return_index=True)[1]], place[1:]

    def return_bounds(self) -> ReturnBounds:
        """What an episode can earn. An early end that has not been seen yet may still come."""
        return ReturnBounds.of(
            self.shape.horizon,
            self.reward_range,
            return_range=self.return_range,
            discount=self.discount,
        )
