"""A dose-response test for carry-over, from sums that merge across batches of any size and policy.

A row's dose x is how often its episode has played some action before. Its outcome y is the reward
plus the next state's value. Where the state is Markov, x and y are independent within a cell, so

    T = Σ_cells Σ_rows (x − x̄)(y − ȳ)

has mean 0 and the variance and skewness of a stratified permutation test.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincc

from perp_ope.core.arrays import Floats, Ints, group, ratio, total
from perp_ope.core.counts import CUT_OFF, Shape
from perp_ope.core.episodes import Episodes

_ENTRIES = 10_000
"""Where more transitions are possible, next states are not kept, and then only the first states."""
_DOSES = 6
"""Past so many actions, several share a dose. That can hide a fault, and cannot make one appear."""
_ROUNDING = 1e-10
_LEAST_SKEW = 1e-3


class DoseEffect(NamedTuple):
    """The dose that most moves later outcomes."""

    p_value: float
    """Allowing for all the doses (Bonferroni)."""
    actions: range
    lowers: bool


NO_EFFECT = DoseEffect(1.0, range(0), False)


def keeps_next_states(shape: Shape) -> bool:
    """Whether the sums tell next states apart. If not, the outcome is the reward alone."""
    return shape.transitions <= _ENTRIES


@dataclass(frozen=True, eq=False)
class DoseSums:
    """For T transitions and D doses. Rewards r are scaled to [0, 1]."""

    keys: Ints
    sums: Floats
    """[T, 4 + 4 D]: of 1, r, r² and r³, and for each dose of x, x r, x² and x³."""

    @classmethod
    def of(cls, batch: Episodes, shape: Shape, reward_range: tuple[float, float]) -> "DoseSums":
        """From whole episodes."""
        watched = max(_ENTRIES // (shape.horizon * shape.actions), 1)
        row = np.flatnonzero((batch.step > 0) & (batch.state < watched))
        after = batch.next_state[row]
        if not keeps_next_states(shape):
            after = np.full_like(after, CUT_OFF)
        key = shape.key(batch.step[row], batch.state[row], batch.action[row], after)
        keys, entry = group(key, shape.transitions)
        low, high = reward_range
        r = (batch.reward[row] - low) / (high - low)
        sums = [total(entry, x, len(keys)) for x in (np.ones(len(r)), r, r * r, r * r * r)]
        for dose in range(1 if shape.actions == 2 else min(shape.actions, _DOSES)):
            running = np.append(0.0, np.cumsum(batch.action % _DOSES == dose))
            x = running[row] - running[row - batch.step[row]]
            sums += [total(entry, part, len(keys)) for part in (x, x * r, x * x, x * x * x)]
        return cls(keys.astype(np.int64), np.column_stack(sums))

    def __add__(self, other: "DoseSums") -> "DoseSums":
        keys = np.union1d(self.keys, other.keys)
        sums = np.zeros((len(keys), self.sums.shape[1]))
        for part in (self, other):
            sums[np.searchsorted(keys, part.keys)] += part.sums
        return DoseSums(keys, sums)

    def effect(self, shape: Shape, values: Floats) -> DoseEffect:
        """`values` [H, S] is what each next state is worth after each step, in r's units."""
        cell, after = np.divmod(self.keys, shape.states + 2)
        step, after = cell // (shape.states * shape.actions), after + CUT_OFF
        v = np.where(after >= 0, values[step, after.clip(0)], 0.0)
        if ((after == CUT_OFF) & (step < shape.horizon - 1)).any():
            v = 0 * v  # The rows whose next state is known are then no fair sample.
        cells, place = np.unique(cell, return_inverse=True)
        n, r, r2, r3, *doses = self.sums.T

        def summed(figures: Floats) -> Floats:
            return total(place, figures, len(cells))

        rows = summed(n)
        v = v - (summed(r + n * v) / rows)[place]
        y, y2 = r + n * v, summed(r2 + 2 * v * r + n * v**2)
        y3 = summed(r3 + 3 * v * r2 + 3 * v**2 * r + n * v**3)
        found = []
        for dose in range(len(doses) // 4):
            x, xr, x2, x3 = doses[4 * dose : 4 * dose + 4]
            mean = summed(x) / rows
            spread = summed(x2) - rows * mean**2
            cubes = summed(x3) - 3 * mean * spread - rows * mean**3
            varies = (y2 > _ROUNDING * rows) & (spread > _ROUNDING * rows)
            if variance := float(varies @ ratio(spread * y2, rows - 1)):
                score = float(varies @ summed(xr + v * x - mean[place] * y))
                third = float(varies @ ratio(np.abs(cubes * y3) * rows, (rows - 1) * (rows - 2)))
                tail = _tail(abs(score) / np.sqrt(variance), third / variance**1.5)
                found.append(DoseEffect(2 * tail, range(dose, shape.actions, _DOSES), score < 0))
        least = min(found, key=lambda own: own.p_value, default=NO_EFFECT)
        return least._replace(p_value=min(least.p_value * max(len(found), 1), 1.0))

    def state(self) -> dict[str, Any]:
        """As strict JSON."""
        return {"keys": self.keys.tolist(), "sums": self.sums.T.tolist()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "DoseSums":
        """The inverse of `state`."""
        sums = np.array(state["sums"], dtype=np.float64).T
        return cls(np.array(state["keys"], dtype=np.int64), np.ascontiguousarray(sums))


def _tail(z: float, skew: float) -> float:
    """Beyond z, in the standardised gamma law with that skewness."""
    shape = 4 / max(skew, _LEAST_SKEW) ** 2
    return float(gammaincc(shape, shape + z * np.sqrt(shape)))
