"""Ridge regression for every fold, action and target at once, from one pass of cross-products.

Each action has its own intercept. The slopes are those that all actions share, plus each action's
departure from them. Both have a penalty, chosen by the held-out error, which may be infinite.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from perp_ope.core.arrays import Floats, Ints, total

_PENALTIES = np.array([np.inf, 1e5, 1e4, 3e3, 1e3, 300, 100, 30, 10, 1, 0.01])
_FIGURES = 10_000_000
_FEW_ROWS = 30
_TRACE = 1e-9
"""The weight of a row at the overall mean, for an action that the other folds never took."""


class Examples(NamedTuple):
    """n rows to learn from, in K folds, of A actions."""

    x: Floats
    action: Ints
    weight: Floats
    fold: Ints
    folds: int
    actions: int

    def take(self, rows: Ints) -> "Examples":
        """Some of the rows."""
        if len(rows) == len(self.x):
            return self
        columns = self.x[rows], self.action[rows], self.weight[rows], self.fold[rows]
        return Examples(*columns, self.folds, self.actions)

    @property
    def shares(self) -> Floats:
        """[n, K]: each row is predicted by the model that left out its fold."""
        return np.eye(self.folds)[self.fold]

    @property
    def stakes(self) -> Floats:
        """[A]: how much a row's error counts, as the rows of a rare action have large weights."""
        return 1 / np.maximum(total(self.action, self.weight, self.actions), _FEW_ROWS)

    @property
    def widest(self) -> int:
        """The most columns whose cross-products can be held."""
        return int(np.sqrt(_FIGURES / (self.folds * self.actions)))


@dataclass(frozen=True, eq=False)
class RidgeFit:
    """For K folds, d columns, A actions and T targets."""

    intercept: Floats
    """[K, A, T]."""
    slope: Floats
    """[K, d, A, T]."""
    loss: Floats
    """[T]: the held-out squared error, by `Examples.stakes`."""

    def table(self, fold: int, x: Floats) -> Floats:
        """[n, A, T]."""
        slope = self.slope[fold]
        flat = x[:, : len(slope)] @ slope.reshape(len(slope), self.intercept[fold].size)
        table: Floats = flat.reshape(len(x), *slope.shape[1:]) + self.intercept[fold]
        return table


def ridge(rows: Examples, targets: Floats) -> RidgeFit:
    """Of `targets` [n, T] on `rows.x`."""
    x, centre = rows.x[:, : rows.widest], targets.mean(axis=0)
    width, cell = x.shape[1] + 1, rows.fold * rows.actions + rows.action
    order = np.argsort(cell, kind="stable")
    edges = np.searchsorted(cell[order], np.arange(rows.folds * rows.actions + 1))
    # Each fold's own sums, with a column of ones first: [K, A, 1 + d, ...].
    xx = np.zeros((rows.folds, rows.actions, width, width))
    xy = np.zeros((rows.folds, rows.actions, width, targets.shape[1]))
    for place in np.flatnonzero(np.diff(edges)):
        own = order[edges[place] : edges[place + 1]]
        root, at = np.sqrt(rows.weight[own, None]), divmod(place, rows.actions)
        z = np.hstack([root, x[own] * root])
        xx[at], xy[at] = z.T @ z, z.T @ ((targets[own] - centre) * root)
    stakes = rows.stakes
    squares = (rows.weight * stakes[rows.action]) @ (targets - centre) ** 2

    rest_xx, rest_xy = xx.sum(axis=0) - xx, xy.sum(axis=0) - xy
    size = np.maximum(rest_xx[:, :, :1, :1], 0.0) + _TRACE
    mean_x, mean_y = rest_xx[:, :, :1, 1:] / size, rest_xy[:, :, :1] / size
    within_xx = rest_xx[:, :, 1:, 1:] - rest_xx[:, :, 1:, :1] * mean_x
    within_xy = rest_xy[:, :, 1:] - rest_xx[:, :, 1:, :1] * mean_y

    def best(base: Floats, gram: Floats, cross: Floats) -> tuple[Floats, Floats]:
        """For each target, `base` plus the ridge solution whose held-out error is least."""
        scale, axes = np.linalg.eigh(gram)
        turned, scale = axes.swapaxes(2, 3) @ cross, np.maximum(scale, 0.0)[..., None]
        chosen, least = base, np.full(len(centre), np.inf)
        for penalty in _PENALTIES:
            slope = base + axes @ (turned / (scale + penalty))
            whole = np.concatenate([mean_y - mean_x @ slope, slope], axis=2)
            loss = squares + stakes @ (whole * (xx @ whole - 2 * xy)).sum(axis=(0, 2))
            chosen, least = np.where(loss < least, slope, chosen), np.minimum(loss, least)
        return chosen, least

    pooled = (own.sum(axis=1, keepdims=True) for own in (within_xx, within_xy))
    shared, _ = best(np.zeros_like(within_xy), *pooled)
    slope, loss = best(shared, within_xx, within_xy - within_xx @ shared)
    intercept = centre + (mean_y - mean_x @ slope)[:, :, 0]
    return RidgeFit(intercept, np.ascontiguousarray(slope.swapaxes(1, 2)), loss)
