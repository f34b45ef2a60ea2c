"""Where an estimate levels off as its lag or its burn-in grows: Lepski's method, undersmoothed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from perp_ope.core.arrays import Floats, Ints

_ROUNDING = 1e-9
_CLEAR_SCORE, _LEAST_CORRELATION, _LEAST_WINDOWS = 4.0, 0.01, 50


def grid(top: int, stated: int | None) -> Ints:
    """0, 1, 2, 3, 4, 6, 8, 12, ... up to `top`, with `top` itself and any stated point."""
    powers = 2 ** np.arange(top.bit_length())
    points = np.concatenate([[0, top], powers, 3 * powers])
    return np.unique(np.append(points[points <= top], stated or 0))


@dataclass(frozen=True, eq=False)
class Sweep:
    """P differences at each of K lags or burn-ins, with their influence in each of B blocks."""

    points: Ints
    differences: Floats
    """[K, P]."""
    influence: Floats
    """[K, B, P]."""
    dof: float
    false_alarm: float
    """The chance that a level curve is seen to move."""

    def moves_after(self, place: int) -> bool:
        """Whether any later estimate differs from this one by more than chance allows."""
        gaps = np.abs(self.differences[place + 1 :] - self.differences[place])
        spread = np.linalg.norm(self.influence[place + 1 :] - self.influence[place], axis=1)
        tests = max(int(np.count_nonzero(spread)), 1)
        critical = -stdtrit(max(self.dof, 1), self.false_alarm / 2 / tests)
        return bool((gaps > critical * spread + _ROUNDING * np.abs(self.differences).max()).any())

    def place(self, point: int) -> int:
        """Of the first point that is at least this one, or else of the last."""
        return min(int(np.searchsorted(self.points, point)), len(self.points) - 1)


class Levelling(NamedTuple):
    """The lag or burn-in to use, as a place in a sweep."""

    place: int
    level: int
    """The point from which on the estimates agree."""
    settled: bool
    """False where they are seen to move after the point used, or too late to tell."""
    remainder: Floats
    """[P]: how much further the differences are allowed to move, for having chosen the point."""


def level_off(sweep: Sweep, stated: int | None, least: int) -> Levelling:
    """The stated point, or twice the first that no later one contradicts and at least `least`.

    A test stops while a bias of about its own resolution is left. Going twice as far leaves a small
    part of that, and the interval allows for as much again as that last doubling moved.
    """
    first = next(k for k in range(len(sweep.points)) if not sweep.moves_after(k))
    level, nothing = int(sweep.points[first]), np.zeros(sweep.differences.shape[1])
    if stated is not None:
        place = sweep.place(stated)
        return Levelling(place, level, not sweep.moves_after(place), nothing)
    place = sweep.place(max(2 * level, least))
    moved = sweep.differences[place] - sweep.differences[sweep.place(sweep.points[place] // 2)]
    settled = bool(max(1.5 * level, least) <= sweep.points[-1])
    return Levelling(place, level, settled, moved if level else nothing)


def memory(surprise: Floats, values: Floats | None, top: int) -> tuple[int, bool]:
    """For how many steps the past foretells the surprises, and whether the state drifts.

    Sums over adjacent windows are correlated: the surprises with the state's earlier `values`,
    which a Markov state rules out, or without a state with earlier surprises. The memory is twice
    the longest window whose correlation is clear and at least half the strongest. One that outlasts
    `top` is drift, unless there is no state and it is negative, as when a stock runs down.
    """
    found: dict[int, float] = {}
    later, earlier, width = surprise, surprise if values is None else values, 1
    while len(later) >= _LEAST_WINDOWS and width <= 2 * top:
        products = later[1:] * earlier[:-1]
        if abs(products.sum()) > _CLEAR_SCORE * np.linalg.norm(products):
            correlation = products.sum() / np.linalg.norm(later) / np.linalg.norm(earlier)
            if abs(correlation) > _LEAST_CORRELATION:
                found[width] = float(correlation)
        later, earlier = (series[:-1:2] + series[1::2] for series in (later, earlier))
        width *= 2
    if found and 2 * max(found) > width // 2:
        if values is not None:
            return 0, True
        if found[max(found)] > 0:
            found = {width: value for width, value in found.items() if value < 0}
    strongest = max(map(abs, found.values()), default=0.0)
    longest = max((w for w, value in found.items() if abs(value) >= strongest / 2), default=0)
    return 2 * longest, False
