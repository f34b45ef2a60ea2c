"""Effective degrees of freedom: how many clusters really stand behind each difference.

Where only one market tried an action, its residuals sum to 0, and the variance summed by cluster
shows nothing of how markets vary, however many other markets there are. In general a cell hides

    L = (c − s) / (1 − s)

of its variance, with c the chance that two of its rows share a cluster, and s the same chance in
its state, where the visits' own variance makes up for it. A difference's L is the mean over cells,
weighted by their part of its variance, and it has 1/L − 1 degrees of freedom.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from perp_ope.core.arrays import Floats, Ints, ratio, total
from perp_ope.core.counts import Shape
from perp_ope.core.episodes import Episodes
from perp_ope.estimators.tabular.fitted import FittedEstimator
from perp_ope.mdp.passes import Occupancy
from perp_ope.mdp.returns import ReturnBounds

_MOST_HIDDEN = 2 / 3
"""Past this, a difference rests on what is in effect one cluster."""
_ROUNDING = 1e-9


class ClusterDof:
    """Collects each column's L along the forward pass."""

    def __init__(self, fitted: FittedEstimator, bounds: ReturnBounds) -> None:
        self._fitted, self._span = fitted, bounds.span
        self._pending: Floats | float = 0.0
        self._hidden, self._whole = np.zeros((2, len(fitted.candidates.policies)))
        self._pairs: _PairCounts | None = None
        self._keys = _Keys(fitted.model.shape, fitted.fit.stationary, fitted.method != "paper")
        if fitted.sample.clustered and fitted.sample.source is not None:
            self._pairs = _PairCounts.merge(*fitted.sample.source.map(self._keys.pairs))

    def add(self, traffic: Occupancy) -> None:
        """Take one step. A row's weight is its cell's traffic over its rows, times the span."""
        if self._pairs is None:
            return
        fitted, step = self._fitted, traffic.step
        layer, rows = fitted.model.layers[step], fitted.fit.evidence[step].rows
        state, action = layer.state[: layer.listed], layer.action[: layer.listed]
        rows = rows[: layer.listed]
        jump = traffic.flow[: layer.listed] * ratio(self._span[step], rows)[:, None] + self._pending
        if fitted.fit.stationary and step < fitted.model.shape.horizon - 1:
            self._pending = jump
            return
        around = total(state, rows, layer.states)[state]
        own, usual = (
            ratio(self._pairs.at(self._keys.of(step, state, a)), n * (n - 1))
            for a, n in ((action, rows), (self._keys.shape.actions, around))
        )
        hidden = ratio(np.maximum(own - usual, 0.0), 1 - usual)
        variance = jump - jump[:, -1:]
        variance[:, -1] = jump[:, -1]
        np.square(variance, out=variance)
        self._hidden += (rows * hidden) @ variance
        self._whole += rows @ variance

    def dof(self, most: float) -> Floats:
        """Each column's degrees of freedom, given those of the logs as a whole: [P + 1]."""
        hidden = ratio(self._hidden, self._whole)
        dof = np.minimum(1 / np.maximum(hidden, _ROUNDING / (most + 1)) - 1, most)
        return np.where(hidden > _MOST_HIDDEN, 0.0, dof)


@dataclass(frozen=True, eq=False)
class _PairCounts:
    """A figure for each of some sorted keys."""

    keys: Ints
    figures: Floats

    @classmethod
    def merge(cls, *parts: "_PairCounts") -> "_PairCounts":
        keys, place = np.unique(np.concatenate([p.keys for p in parts]), return_inverse=True)
        return cls(keys, total(place, np.concatenate([p.figures for p in parts]), len(keys)))

    def at(self, keys: Ints) -> Floats:
        place = np.searchsorted(self.keys, keys)
        found = np.append(self.keys, -1)[place] == keys
        return np.where(found, np.append(self.figures, 0.0)[place], 0.0)

    def pairs(self) -> "_PairCounts":
        """From counts of rows, the ordered pairs among them."""
        several = self.figures > 1
        rows = self.figures[several]
        return _PairCounts(self.keys[several], rows * (rows - 1))


@dataclass(frozen=True)
class _Keys:
    """One integer for each cell, and for each state under the action A."""

    shape: Shape
    stationary: bool
    both_logs: bool

    def of(self, step: Ints | int, state: Ints, action: Ints | int) -> Ints:
        place = np.int64(0 if self.stationary else self.shape.states) * step + state
        return np.asarray(place * (self.shape.actions + 1) + action, dtype=np.int64)

    def pairs(self, batches: Iterator[Episodes]) -> _PairCounts:
        """For each key, the ordered pairs of its rows that share a cluster."""
        closed = running = _PairCounts(np.zeros(0, dtype=np.int64), np.zeros(0))
        last = None
        for batch in filter(len, batches):
            assert batch.cluster is not None
            # Cluster 0 is the one that the batch before left open.
            number = np.cumsum(np.append(batch.cluster[0] != last, np.diff(batch.cluster) != 0))
            kept = np.repeat(self.both_logs | ~batch.reference, batch.lengths)
            step, state, action = batch.step[kept], batch.state[kept], batch.action[kept]
            own = [self.of(step, state, a) for a in (action, self.shape.actions)]
            keys, key = np.unique(np.concatenate([running.keys, *own]), return_inverse=True)
            cluster = np.repeat(number, batch.lengths)[kept]
            cluster = np.concatenate([np.zeros_like(running.keys), cluster, cluster])
            weight = batch.row_weight
            weight = np.ones(len(step)) if weight is None else weight[kept]
            rows = np.concatenate([running.figures, weight, weight])
            found = _PairCounts.merge(_PairCounts(cluster * len(keys) + key, rows))
            cluster, key = np.divmod(found.keys, max(len(keys), 1))
            over = cluster < number[-1]
            closed = _PairCounts.merge(
                closed, _PairCounts(keys[key[over]], found.figures[over]).pairs()
            )
            running, last = _PairCounts(keys[key[~over]], found.figures[~over]), batch.cluster[-1]
        return _PairCounts.merge(closed, running.pairs())
