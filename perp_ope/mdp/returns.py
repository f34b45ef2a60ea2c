"""What the rest of an episode can still earn."""

from dataclasses import dataclass, replace

import numpy as np

from perp_ope.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class ReturnBounds:
    """Bounds on the discounted return from each step on: [H + 1], and 0 after the last step."""

    low: Floats
    high: Floats
    span: Floats
    """The most by which two episodes with the same past can differ from that step on."""
    stated: bool = True
    """Whether the user gave a range. If not, these come from the extremes of the logs' rewards."""
    beyond: float = 0.0
    """The span of the steps that follow the last one here."""

    def seen_until(self, horizon: int) -> "ReturnBounds":
        """For a model of only the first steps, whose last outcomes stand for all that follows."""
        low, high, span = (np.append(x[:horizon], 0.0) for x in (self.low, self.high, self.span))
        return replace(self, low=low, high=high, span=span, beyond=float(self.span[horizon]))

    @classmethod
    def of(
        cls,
        horizon: int,
        reward_range: tuple[float, float],
        *,
        return_range: tuple[float, float] | None = None,
        discount: float = 1.0,
        can_end: bool = True,
        stated: bool = True,
    ) -> "ReturnBounds":
        """From the range of one reward and, if known, of an episode's undiscounted total.

        An ended episode earns 0, so where episodes `can_end` early the reward range includes 0.
        """
        least, most = reward_range
        if can_end and horizon > 1:
            least, most = min(least, 0.0), max(most, 0.0)
        weight = np.append(discount ** np.arange(horizon, dtype=np.float64), 0.0)
        left = np.cumsum(weight[::-1])[::-1]
        low, high = least * left, most * left
        if return_range is None:
            return cls(low, high, high - low, stated)
        past = np.arange(horizon + 1)
        floor, ceiling = return_range[0] - past * most, return_range[1] - past * least
        if discount == 1:
            low = np.clip(floor, low, high)
            high = np.clip(ceiling, low, high)
            span = np.minimum(high - low, return_range[1] - return_range[0])
            return cls(low, high, span, stated)
        # A bound on the total survives discounting only if no reward can cancel another.
        if least >= 0:
            high = np.clip(weight * ceiling, low, high)
        if most <= 0:
            low = np.clip(weight * floor, low, high)
        return cls(low, high, high - low, stated)
