"""The sizes of the small-sample guard's pseudo-outcomes: how far a row's return can stray."""

from functools import cached_property

import numpy as np

from perp_ope.core.arrays import Flags, Floats, ratio
from perp_ope.core.counts import ENDED
from perp_ope.estimators.tabular.fitted import FittedEstimator
from perp_ope.mdp.fit import find_cells
from perp_ope.mdp.returns import ReturnBounds

_MANY = 20
"""How many rewards must in effect lie away from each end of a cell's range for it to be varied."""
_SPARED = 3**-0.5
"""A varied cell's leap is scaled by this, so that it counts about once at 95%, and not thrice."""


class OutcomeSizes:
    """A leap is as large as a stated range allows, or with none, as the logs have shown.

    Within the known states a row can stray by its reward, and by the spread of V̂ at the next step.
    """

    def __init__(self, fitted: FittedEstimator, bounds: ReturnBounds) -> None:
        self._fitted, self._bounds = fitted, bounds
        counts, horizon = fitted.sample.pooled, fitted.model.shape.horizon
        self._least, self._most = counts.reward_min.min(), counts.reward_max.max()
        self._discount = fitted.model.discount ** np.arange(horizon)
        self._spread = _value_spread(fitted)
        self._reach = _from_then_on(self._spread) + bounds.beyond

        departs = fitted.candidates.next_departure == np.arange(horizon + 1)[:, None]
        self.stake = self._returns(departs)
        """[2, H + 1, P + 1]: what departing from the reference can change from each step on, first
        as the logs have shown, and then as is allowed for."""
        self.whole = self._returns(np.ones_like(departs))[:, 0]
        """[2, P + 1]: how far an episode's return can stray, likewise."""
        self.seen_share = np.ones((horizon, len(fitted.candidates.policies)))
        """[H, P + 1]: how much of the leaps of the layer that ends there the logs have shown."""
        if bounds.stated:
            seen = self._discount[:, None] * (self._most - self._least) + self._reach[1:]
            allowed = bounds.span[:-1, None]
            if fitted.fit.stationary:
                seen, allowed = seen.cumsum(axis=0), allowed.cumsum(axis=0)
            self.seen_share = np.minimum(ratio(seen, allowed), 1.0)

    def at(self, step: int) -> tuple[Floats, Floats, Floats]:
        """Each listed cell's standard deviation [C], and two sizes for its N rows [C, P + 1].

        The square of the first is the cell's shortfall for a unit of traffic: Bessel's correction,
        and for the thinnest cells, whose scatter says little, 1/(1 + N²) of the range that the
        logs have shown. The second is its leap, as one row of N + 1.
        """
        fitted, bounds, span = self._fitted, self._bounds, self._bounds.span
        layer, (rows, moves) = fitted.model.layers[step], self._rows(step)
        per_move, deviation = self.per_move(step), self._deviation(step)
        thin = min(self._discount[step] * (self._most - self._least), span[step]) / (1 + rows**2)
        own = np.sqrt(deviation**2 * rows / np.maximum(rows - 1, 1.0) + thin**2) / rows
        usual = _sizes(own, ratio(1.0, moves + moves**3), self._spread[step + 1])
        if bounds.stated:
            later = np.full(usual.shape[1], min(span[step + 1], span[step]))
            mean = self._discount[step] * layer.reward[: layer.listed]
            ends = (
                bounds.low[step] - bounds.high[step + 1],
                bounds.high[step] - bounds.low[step + 1],
            )
            now = np.clip(_farther(mean, *ends), later[0], span[step]) - later[0]
        else:
            stray = self._shared_stray if fitted.fit.stationary else self._stray(step)
            now, later = self._discount[step] * stray, self._reach[step + 1]
            if step == len(self._discount) - 1:
                now, later = now + bounds.beyond, np.zeros_like(later)
        return deviation, usual, _sizes(now / (rows + 1), per_move, later)

    def per_move(self, step: int) -> Floats:
        """The weight of one more row in each listed cell's transition, if it has any: [C]."""
        _, moves = self._rows(step)
        per_move: Floats = (moves > 0) / (moves + 1)
        return per_move

    def _rows(self, step: int) -> tuple[Floats, Floats]:
        """The rows behind each listed cell's reward and transition. A light row still counts 1."""
        own, seen = self._fitted.model.layers[step].listed, self._fitted.fit.evidence[step]
        rows, moves = seen.rows[:own], seen.moves[:own]
        return np.maximum(rows, 1.0), np.maximum(moves, moves > 0)

    def _deviation(self, step: int) -> Floats:
        """Of each listed cell's return, with the reference's V̂ standing in for every policy's."""
        fitted = self._fitted
        layer, ahead = fitted.model.layers[step], fitted.value[step + 1, :, -1:]
        moments = layer.expect(np.hstack([ahead, ahead**2]))
        scatter = np.maximum(moments[:, 1] - moments[:, 0] ** 2, 0.0)
        scatter += self._discount[step] ** 2 * fitted.fit.evidence[step].reward_variance
        deviation: Floats = np.sqrt(scatter[: layer.listed])
        return deviation

    def _stray(self, step: int) -> Floats:
        """How far from each listed cell's mean a reward can lie, going by the logs: [C].

        That is as far as any reward of the logs, unless the cell has many varied rewards, of
        which no one makes half of the scatter. Those show its own range.
        """
        fitted = self._fitted
        layer, seen = fitted.model.layers[step], fitted.fit.evidence[step]
        own = slice(layer.listed)
        mean, variance, (rows, _) = layer.reward[own], seen.reward_variance[own], self._rows(step)
        stray = _farther(mean, self._least, self._most)
        if not (rows * (variance > 0) >= _MANY).any():
            return stray
        log = fitted.sample.logging if fitted.method == "paper" else fitted.sample.pooled
        entries = log if fitted.fit.stationary else log.at(step)
        cell = find_cells(layer, entries.state, entries.action)
        low, high = mean.copy(), mean.copy()
        np.minimum.at(low, cell, entries.reward_min)
        np.maximum.at(high, cell, entries.reward_max)
        near, far = np.minimum(mean - low, high - mean), _farther(mean, low, high)
        # Kish's effective number of rewards, measured from the nearer end.
        many = ratio(rows * near**2, near**2 + variance) >= _MANY
        return np.where(many & (rows * variance > 2 * far**2), _SPARED * far, stray)

    @cached_property
    def _shared_stray(self) -> Floats:
        return self._stray(0)

    def _returns(self, counted: Flags) -> Floats:
        """The range of returns that the logs suggest, and the range to allow for.

        Counts hold no returns. The states account for the spread of V̂, and the rest is noise, so
        the ranges of the `counted` steps' rewards add in squares.
        """
        width, span = self._step_ranges, self._bounds.span[:, None]
        noise = np.sqrt(np.cumsum((counted * width**2)[::-1], axis=0)[::-1])
        seen = np.maximum(noise, _from_then_on(width)) + self._reach
        # Where no step's rewards vary, the steps can still differ from each other.
        seen = np.minimum(np.where(seen > 0, seen, self._most - self._least), span)
        return np.stack([seen, np.broadcast_to(span, seen.shape) if self._bounds.stated else seen])

    @cached_property
    def _step_ranges(self) -> Floats:
        """Of the discounted rewards: [H + 1, 1]."""
        counts, horizon = self._fitted.sample.pooled, len(self._discount)
        edges = np.searchsorted(counts.step, np.arange(horizon + 1, dtype=counts.step.dtype))
        steps, width = np.flatnonzero(np.diff(edges)), np.zeros((horizon + 1, 1))
        width[steps, 0] = self._discount[steps] * (
            np.maximum.reduceat(counts.reward_max, edges[steps])
            - np.minimum.reduceat(counts.reward_min, edges[steps])
        )
        return width


def _value_spread(fitted: FittedEstimator) -> Floats:
    """The range of V̂ over each step's logged states, and 0 once episodes end: [H + 1, P + 1]."""
    spread, counts = np.zeros_like(fitted.value[:, 0]), fitted.sample.pooled
    first_end = counts.step[counts.next_state == ENDED].min(initial=len(spread))
    for step, layer in enumerate(fitted.model.layers):
        logged = fitted.fit.evidence[step].rows[layer.listed :] > 0
        value = fitted.value[step] if logged.all() else fitted.value[step, logged]
        if len(value):
            low, high = value.min(axis=0), value.max(axis=0)
            if step > first_end:
                low, high = np.minimum(low, 0.0), np.maximum(high, 0.0)
            spread[step] = high - low
    return spread


def _from_then_on(figures: Floats) -> Floats:
    return np.maximum.accumulate(figures[::-1])[::-1]


def _farther(mean: Floats, low: Floats | float, high: Floats | float) -> Floats:
    return np.maximum(high - mean, mean - low)


def _sizes(now: Floats, per_move: Floats, later: Floats) -> Floats:
    """now[c] + per_move[c] · later[p], in one pass: [C, P + 1]."""
    sizes: Floats = np.column_stack([now, per_move]) @ np.vstack([np.ones_like(later), later])
    return sizes
