"""The behaviour policy of a stream: each row's propensity, and where there is overlap."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from perp_ope.core.arrays import Flags, Floats, Ints, ratio, total
from perp_ope.data.stream import Stream

_DIFFERENT_SHARES = 0.001
_EXPECTED = 10
"""From so many expected rows on, a count is near normal, and a count of 0 is no accident."""


@dataclass(frozen=True, eq=False)
class Logger:
    """How actions were drawn. Tables are [S, A]."""

    cell: Ints
    """[rows]: state × A + action."""
    rows: Floats
    inverse: Floats
    """[rows]: 1 over the propensity."""
    supported: Flags
    strata: Ints | None
    """[S]: the states whose shares were counted together. None for stated propensities."""

    @classmethod
    def of(cls, stream: Stream, setting: Ints, actions: int) -> "Logger":
        """Stated propensities, or shares in each `setting` [S], or in each state if they differ."""
        states = len(setting)
        cell = stream.state * np.intp(actions) + stream.action
        rows = np.bincount(cell, minlength=states * actions).reshape(states, actions).astype(float)
        shares = _shares(rows, setting)
        if stream.propensity is None:
            strata = np.arange(states) if _differ(rows, shares, setting) else setting
            shares = _shares(rows, strata)
            return cls(cell, rows, ratio(1.0, shares).ravel()[cell], shares > 0, strata)
        stated = ratio(total(cell, stream.propensity, rows.size).reshape(rows.shape), rows)
        has_room = stated.sum(axis=1, keepdims=True) < 1 - 1e-3
        by_chance = has_room & (shares > 0) & (shares * rows.sum(axis=1)[:, None] < _EXPECTED)
        return cls(cell, rows, 1 / stream.propensity, (rows > 0) | by_chance, None)

    def weights(self, policy: Floats, state: Ints) -> Floats:
        """[rows]: π/μ less its mean. Where the policy has no support, it acts as the logger."""
        weight = policy.ravel()[self.cell]
        weight *= self.inverse
        mass = (policy * self.supported).sum(axis=1)
        weight -= mass[0] if (mass == mass[0]).all() else mass[state]
        return weight

    def persistence(self, stream: Stream) -> tuple[float, float]:
        """The correlation of the commonest action with the step before, and its normal score."""
        policy = np.zeros_like(self.rows)
        policy[:, self.rows.sum(axis=0).argmax()] = 1.0
        weight = self.weights(policy, stream.state)
        products = weight[1:] * weight[:-1]
        products[stream.offsets[1:-1] - 1] = 0.0
        scales = np.array([weight @ weight, np.linalg.norm(products)])
        correlation, score = ratio(float(products.sum()), scales).tolist()
        return correlation, score

    def calibration(self, stream: Stream) -> tuple[Floats, Floats]:
        """[A]: each action's rows over the number that the propensities imply, and its score."""
        actions = self.rows.shape[1]
        possible = self.rows.sum(axis=1) @ self.supported
        found, squares = (total(stream.action, self.inverse**k, actions) for k in (1, 2))
        spread = np.sqrt(np.maximum(squares - 2 * found + possible, 0.0))
        return ratio(found, possible), ratio(found - possible, spread)

    def share_effect(self, earned: Floats) -> Floats:
        """[S × A]: a row's effect on Σ earned/μ through the counted shares. `earned` is [S, A]."""
        assert self.strata is not None
        sums = _pooled(ratio(earned, _shares(self.rows, self.strata)), self.strata)
        rows = _pooled(self.rows, self.strata)
        effect = ratio(sums.sum(axis=1), rows.sum(axis=1))[:, None] - ratio(sums, rows)
        # The mean of a few rows would explain away their own noise.
        effect[((rows > 0) & (rows < _EXPECTED)).any(axis=1)] = 0.0
        return effect.ravel()


def _pooled(table: Floats, strata: Ints) -> Floats:
    sums = np.zeros((strata.max() + 1, table.shape[1]))
    np.add.at(sums, strata, table)
    return sums[strata]


def _shares(rows: Floats, strata: Ints) -> Floats:
    pooled = _pooled(rows, strata)
    return ratio(pooled, pooled.sum(axis=1, keepdims=True))


def _differ(rows: Floats, shares: Floats, setting: Ints) -> bool:
    """Pearson's test of equal shares, with each setting's small states taken as one."""
    expected = shares * rows.sum(axis=1, keepdims=True)
    is_small = ((expected > 0) & (expected < 1)).any(axis=1)
    merged = np.where(is_small, len(rows) + setting, np.arange(len(rows)))
    first = np.unique(merged, return_index=True)[1]
    seen, expected = _pooled(rows, merged)[first], _pooled(expected, merged)[first]
    free = np.maximum(np.count_nonzero(expected, axis=1) - 1, 0)
    dof = free.sum() - free[np.unique(setting[first], return_index=True)[1]].sum()
    statistic = ratio((seen - expected) ** 2, expected).sum()
    return bool(dof > 0 and chdtrc(dof, statistic) < _DIFFERENT_SHARES)
