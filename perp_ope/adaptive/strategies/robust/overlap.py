"""Bounds on the mixture weights: how far one episode can move the gap between two policies.

Until two policies first differ, each one's episodes serve the other. So at step t policy i is
covered by c_i(t), the shares of all that have not parted from it yet, and W_t ≤ 1/c_i(t). What is
still at stake then is the span of the remaining return. The *jump* of a pair is the largest
span/coverage of either, from the step at which the two part. It rests on the rules and the ranges
alone, and on no data.
"""

from dataclasses import dataclass

import numpy as np

from perp_ope.core.arrays import Floats, Ints, total


@dataclass(frozen=True, eq=False)
class Overlap:
    """Of P policies, which part from each other at T different steps."""

    parting: Ints
    """[P, P]: the place among those steps of the first at which a pair can differ. T is never."""
    span: Floats
    """[T + 1]: what is at stake from each of them on."""

    @classmethod
    def of(cls, kinds: Ints, span: Floats) -> "Overlap":
        """From `Problem.kinds` [H, P] and the span of the return from each step on [H + 1]."""
        horizon, count = kinds.shape
        first = np.full((count, count), horizon)
        for step in reversed(range(horizon)):
            first[kinds[step, :, None] != kinds[step]] = step
        steps, parting = np.unique(first, return_inverse=True)
        return cls(parting.reshape(count, count), span[steps])

    def select(self, policies: Ints) -> "Overlap":
        """Among some of the policies."""
        return Overlap(self.parting[np.ix_(policies, policies)], self.span)

    def stakes(self, shares: Floats) -> Floats:
        """Span over coverage, for each policy and step of parting: [P, T + 1]."""
        count, steps = len(shares), len(self.span)
        place = self.parting + steps * np.arange(count)[:, None]
        leaving = total(place.ravel(), np.tile(shares, count), count * steps).reshape(count, steps)
        covered = leaving[:, :0:-1].cumsum(axis=1)[:, ::-1]
        return np.hstack([self.span[:-1] / covered, np.zeros((count, 1))])

    def jumps(self, shares: Floats) -> Floats:
        """[P, P], where every share is above 0."""
        ahead = np.maximum.accumulate(self.stakes(shares)[:, ::-1], axis=1)[:, ::-1]
        own = np.take_along_axis(ahead, self.parting, axis=1)
        jumps: Floats = np.maximum(own, own.T)
        return jumps
