"""A small-sample variance correction, by pseudo-observations for outcomes not yet seen.

A cell seen once has variance 0, and so has a rare reward that has not come. So each cell gets one
pseudo-outcome, as large as what is left of the return can be, and the reference log gets one
pseudo-episode, which reaches a state where two policies differ.
"""

import numpy as np

from perp_ope.core.arrays import Floats, ratio
from perp_ope.estimators.tabular.fitted import FittedEstimator
from perp_ope.inference.estimate import PseudoOutcomes
from perp_ope.mdp.passes import Occupancy
from perp_ope.mdp.returns import ReturnBounds


class SmallSampleGuard:
    """Collects the pseudo-outcomes along the forward pass."""

    def __init__(self, fitted: FittedEstimator, bounds: ReturnBounds) -> None:
        self._fitted, self._span = fitted, bounds.span
        width = len(fitted.candidates.policies)
        self._gram = np.zeros((width, width))
        self._shared, self._largest, self._largest_apart = np.zeros((3, width))
        self._pending: tuple[Floats, Floats] | None = None

    def add(self, traffic: Occupancy) -> Floats | None:
        """Take one step. Once a layer is done, give each listed cell's pseudo-outcome [C, P + 1].

        That is after every step, or only after the last in a stationary model, where one outcome
        acts at all steps and so is summed over them before it is squared.
        """
        fitted, step = self._fitted, traffic.step
        own = slice(fitted.model.layers[step].listed)
        seen, flow = fitted.fit.evidence[step], traffic.flow[own]
        per_move = ratio(1.0, seen.moves[own])
        later = min(self._span[step + 1], self._span[step])
        size = (self._span[step] - later) / seen.rows[own] + later * per_move
        jump: Floats = flow * size[:, None]
        shared = np.zeros((1, flow.shape[1]))
        if fitted.censoring is None:
            # In place of the reference log's pseudo-episode, the shared cell with the most sway
            # turns up a state in which the two differ.
            stake = self._span[fitted.candidates.next_departure[step + 1]]
            shared = np.minimum(flow, flow[:, -1:]) * per_move[:, None] * stake
        if self._pending is not None:
            jump, shared = jump + self._pending[0], shared + self._pending[1]
        if fitted.fit.stationary and step < fitted.model.shape.horizon - 1:
            self._pending = jump, shared
            return None
        self._gram += jump.T @ jump
        self._shared = _largest_square(shared, self._shared)
        self._largest = _largest_square(jump, self._largest)
        if fitted.censoring is None:
            self._largest_apart = _largest_square(jump - jump[:, -1:], self._largest_apart)
        return jump

    def variances(self) -> tuple[PseudoOutcomes, PseudoOutcomes]:
        """For the gap between each two columns [P + 1, P + 1], and for each value [P + 1]."""
        fitted, own = self._fitted, np.diag(self._gram)
        first = fitted.candidates.first_difference
        if fitted.censoring is None:
            weight = np.full(len(self._span), 1 / fitted.sample.pooled.episodes)
        else:
            weight = np.append(fitted.censoring.weight, 0.0)
        episode = (self._span * weight) ** 2
        cells = np.maximum(own[:, None] + own - 2 * self._gram, 0.0)
        # The cell that matters most to a pair is taken to be one of theirs against the reference.
        apart = self._largest_apart if fitted.censoring is None else self._largest
        cell = np.minimum(np.maximum(apart[:, None], apart), cells)
        shared, distinct = (
            np.maximum(self._shared[:, None], self._shared),
            ~fitted.candidates.identical,
        )
        gaps = PseudoOutcomes(
            distinct * (cells + episode[first] + shared),
            distinct * np.maximum.reduce([cell, episode[first], shared]),
        )
        whole = own if fitted.censoring is None else gaps.total[:, -1]
        return gaps, PseudoOutcomes(episode[0] + whole, np.maximum(episode[0], self._largest))


def _largest_square(figures: Floats, so_far: Floats) -> Floats:
    size = np.maximum(figures.max(axis=0, initial=0.0), -figures.min(axis=0, initial=0.0))
    largest: Floats = np.maximum(size**2, so_far)
    return largest
