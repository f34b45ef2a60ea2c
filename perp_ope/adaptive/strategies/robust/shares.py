"""Optimal allocation: the shares that bring the slowest rival's bound to ε soonest.

With inverse-variance weights a gap's information adds up over rounds, I + n / variance(α). The
shares minimise the largest 1 / (margin² · information) after n more episodes. So they tune the
total variance, and make up for what earlier rounds left short.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from perp_ope.adaptive.design import smoothed_max
from perp_ope.adaptive.strategies.robust.evidence import Contrasts
from perp_ope.adaptive.strategies.robust.forecast import VarianceCurve
from perp_ope.adaptive.strategies.robust.overlap import Overlap
from perp_ope.core.arrays import Floats, ratio

_EVEN = 0.03
"""The part of the traffic that is split evenly, whatever the design says."""
_SHARPNESS = 8.0
_ITERATIONS = 30
_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class ShareDesign:
    """K policies with a share, one of which leads. Arrays are [K]."""

    curve: VarianceCurve
    overlap: Overlap
    leader: int
    margin: Floats
    """How small each radius must get."""
    information: Floats
    """1 / `guarded` variance of the estimate so far. It is infinite for all but the rivals."""
    least: Floats
    """The shares that are promised."""
    unknown: float
    """The part of the episodes that is not known to the end."""

    def variances(self, shares: Floats) -> Floats:
        """What one episode's variance comes to for each gap, once the guard is counted in."""
        return self._assess(shares)[0]

    def solve(self, episodes: float, others: Sequence["ShareDesign"] = ()) -> Floats:
        """The shares for so many more episodes, by multiplicative updates.

        The gaps of `others`, which are about the same policies, compete with its own.
        """
        count, designs = len(self.least), [self, *others]
        margin = np.concatenate([design.margin for design in designs])
        information = np.concatenate([design.information for design in designs])
        if np.isinf(information).all():
            return even_shares(self.least)
        floor = np.maximum(self.least, _EVEN / count * (1 - self.least.sum()))
        shares = best = _above(np.ones(count), floor)
        lowest, pace = np.inf, 0.5
        for _ in range(_ITERATIONS):
            assessed = (design._assess(shares) for design in designs)
            variance, slope = map(np.concatenate, zip(*assessed, strict=True))
            reached = information + episodes / variance
            cost = 1 / (margin**2 * reached)
            if (height := float(smoothed_max(cost, _SHARPNESS))) < lowest:
                pull = (cost / cost.max()) ** _SHARPNESS / (reached * variance**2) @ slope
                best, pull, gained = shares, pull / (pull @ shares), 1 - height / lowest
                lowest = height
                if gained < 2e-4:
                    break
            else:
                pace /= 2
            shares = _above(best * pull.clip(0.05, 20.0) ** pace, floor)
        return _rounded(best, floor)

    def _assess(self, shares: Floats) -> tuple[Floats, Floats]:
        """The variances, and minus their derivatives in the shares [K, K]."""
        inverse = 1 / (self.curve.likelihoods @ shares)
        plain = self.curve.costs @ inverse
        falling = (self.curve.costs * inverse**2) @ self.curve.likelihoods
        jump, shrinking = self._jumps(shares)
        variance = guarded(plain, jump * self.margin)
        part = np.minimum(plain / (jump * self.margin), 1.0)
        slope = falling + (2 * (1 - part) * self.margin)[:, None] * shrinking
        slope /= ((2 - part) ** 2)[:, None]
        if self.unknown:
            used = self.unknown * jump / self.margin
            slope += (2 * variance * used / (1 + used) / jump)[:, None] * shrinking
            variance, slope = variance * (1 + used) ** 2, slope * ((1 + used) ** 2)[:, None]
        return variance, slope

    def _jumps(self, shares: Floats) -> tuple[Floats, Floats]:
        parting, span, own = self.overlap.parting, self.overlap.span, np.arange(len(shares))
        stakes = self.overlap.stakes(shares)
        apart = np.arange(len(span)) >= parting[self.leader][:, None]
        either = np.hstack([stakes * apart, stakes[self.leader] * apart])
        side, step = np.divmod(either.argmax(axis=1), len(span))
        jump = either.max(axis=1)
        jump[self.leader] = span[0]
        covering = parting[np.where(side, self.leader, own)] > step[:, None]
        jump = np.maximum(jump, 1e-9 * span[0])
        return jump, covering * (jump**2 / np.maximum(span[step], 1e-9 * span[0]))[:, None]


def guarded(variance: Floats, guard: Floats) -> Floats:
    """The variance that costs as many episodes as the radius does, with `guard` = jump × margin.

    Where the variance is below the guard, an outcome not yet seen is what holds the radius up.
    """
    part = np.minimum(ratio(variance, guard), 1.0)
    costly: Floats = np.maximum(variance, guard / (2 - part))
    return costly


def growth_needed(gaps: Contrasts, radius: Floats, room: Floats) -> Floats:
    """By what factor each gap's evidence must grow to bring its `radius` down to `room`."""
    now, then = (guarded(gaps.variance, gaps.jump * aim) for aim in (radius, room))
    growth: Floats = (radius / room) ** 2 * then / now
    return growth


def even_shares(least: Floats) -> Floats:
    """Equal shares, as far as those that are promised allow."""
    floor = np.maximum(least, 10.0**-_DECIMALS)
    return _rounded(_above(np.ones(len(least)), floor), floor)


def _above(wanted: Floats, floor: Floats) -> Floats:
    """Shares in proportion to `wanted`, except for those that would be under their floor."""
    held = np.zeros(len(floor), dtype=bool)
    while not held.all():
        shares: Floats = np.where(held, floor, wanted * ((1 - floor @ held) / (wanted @ ~held)))
        if not (under := shares < floor).any():
            return shares
        held |= under
    return ratio(floor, floor.sum(keepdims=True))


def _rounded(shares: Floats, floor: Floats) -> Floats:
    """To a few decimals, which any platform can store, and with a sum of 1."""
    grain = 10.0**_DECIMALS
    units = np.ceil(np.round(shares * grain, 3)).clip(1.0)
    units[np.argmax(shares - floor)] -= units.sum() - grain
    exact: Floats = units / grain
    return exact
