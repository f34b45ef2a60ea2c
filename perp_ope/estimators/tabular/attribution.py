"""Which states a difference comes from, and which cells its uncertainty comes from."""

from typing import NamedTuple

import numpy as np

from perp_ope.core.arrays import Floats, ratio
from perp_ope.estimators.tabular.fitted import FittedEstimator
from perp_ope.mdp.passes import Occupancy

THIN = 30
"""A cell with fewer rows than this is thin."""

_LISTED = 10
_NOTABLE = 0.02


class Contribution(NamedTuple):
    """ŵ_h(s) Â_h(s): what departing in one state at one step adds to D̂."""

    step: int
    state: int
    difference: float


class Noise(NamedTuple):
    """One cell's part of the variance of D̂."""

    step: int
    state: int
    action: int
    rows: int
    variance: float


class Attribution:
    """Collects, along the forward pass, what explains each column's estimate."""

    def __init__(self, fitted: FittedEstimator) -> None:
        self._fitted = fitted
        horizon, states, _ = fitted.model.shape
        width = len(fitted.candidates.policies)
        self.parts = np.zeros((horizon, width))
        """Each step's part of each D̂."""
        self.thinnest = np.full((horizon, states), np.inf)
        """The fewest rows behind any cell that a difference depends on."""
        self.thin_variance = np.zeros(width)
        self.cell_variance = np.zeros(width)
        self._origins: list[list[Contribution]] = [[] for _ in range(width)]
        self._noise: list[list[Noise]] = [[] for _ in range(width)]
        self._spread: Floats | None = None

    def add(self, traffic: Occupancy, jump: Floats | None) -> None:
        """Take one step, and use up the guard's pseudo-outcomes if its layer is done."""
        fitted, step = self._fitted, traffic.step
        layer, rows = fitted.model.layers[step], fitted.fit.evidence[step].rows.copy()
        rows[layer.listed :] = 0.0
        gains = fitted.visits[step, :, None] * fitted.advantage(step, fitted.q(step))
        self.parts[step] = gains.sum(axis=0)
        for state, column in _largest(np.abs(gains)):
            self._origins[column].append(Contribution(step, state, float(gains[state, column])))

        flow = self._relative(traffic.flow)
        used = flow.any(axis=1)
        np.minimum.at(self.thinnest[step], layer.state[used], rows[used])
        spread = flow[: layer.listed] * self._standard_error(step)[:, None]
        if self._spread is not None:
            spread += self._spread
        self._spread = spread if jump is None else None
        if jump is None:
            return
        variance = np.square(spread, out=spread)
        variance += np.square(self._relative(jump), out=jump)
        self.cell_variance += variance.sum(axis=0)
        self.thin_variance += (rows[: layer.listed] < THIN) @ variance
        for cell, column in _largest(variance, _NOTABLE * self.cell_variance):
            place = int(layer.state[cell]), int(layer.action[cell]), int(rows[cell])
            self._noise[column].append(Noise(step, *place, float(variance[cell, column])))

    def origins(self, column: int) -> list[Contribution]:
        """The largest gains and losses."""
        return sorted(self._origins[column], key=lambda o: -abs(o.difference))[:_LISTED]

    def noise(self, column: int) -> list[Noise]:
        """The cells that make most of the variance."""
        return sorted(self._noise[column], key=lambda n: -n.variance)[:_LISTED]

    def _relative(self, figures: Floats) -> Floats:
        return figures - figures[:, -1:] if self._fitted.censoring is None else figures

    def _standard_error(self, step: int) -> Floats:
        """Of each listed cell's Q̂, with the reference's value standing in for every policy's."""
        fitted = self._fitted
        layer, rows = fitted.model.layers[step], fitted.fit.evidence[step].rows
        ahead = fitted.value[step + 1, :, -1:]
        moments = layer.expect(np.hstack([ahead, ahead**2]))
        scatter = moments[:, 1] - moments[:, 0] ** 2
        scatter += fitted.model.discount ** (2 * step) * fitted.fit.evidence[step].reward_variance
        return np.sqrt(ratio(np.maximum(scatter, 0.0), rows))[: layer.listed]


def _largest(size: Floats, floor: Floats | float = 0.0) -> list[tuple[int, int]]:
    """The (row, column) of each column's largest entries above `floor`."""
    large = size > floor
    if len(size) > _LISTED and large.sum(axis=0).max() > _LISTED:
        large &= size >= np.partition(size, -_LISTED, axis=0)[-_LISTED]
        large &= np.cumsum(large, axis=0) <= 2 * _LISTED
    rows, columns = np.nonzero(large)
    return list(zip(rows.tolist(), columns.tolist(), strict=True))
