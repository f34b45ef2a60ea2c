"""The scores of PDIS, WPDIS and doubly robust: each is a mean over episodes of row terms.

    PDIS    γ^h W_h r_h
    WPDIS   the same, divided by the step's mean weight
    DR      W_h (γ^h r_h − Q̂_h(s_h, a_h)) + W_{h−1} V̂_h(s_h)

Steps count from 0, W_{−1} = 1, and Q̂ and V̂ are discounted to the start of the episode.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from perp_ope.core.arrays import Flags, Floats, ratio
from perp_ope.core.counts import ENDED, Counts
from perp_ope.core.episodes import Episodes
from perp_ope.estimators.importance.totals import Totals
from perp_ope.estimators.importance.weights import HEAVIEST, Visit, Weights
from perp_ope.mdp.fit import find_cells, fit
from perp_ope.mdp.model import Model
from perp_ope.mdp.passes import state_values


class RowTerms(NamedTuple):
    """The terms of a visit's rows: [n, P]."""

    whole: Floats
    own: Floats
    """The derivative of `whole` by the logarithm of the policy's chance of the row's action."""


RowScorer = Callable[[Visit, Episodes], RowTerms]


@dataclass(frozen=True, eq=False)
class Linear:
    """W_h (`slope` r + `offset`, plus `on_ending` in an episode's last row). Tables are [H, P]."""

    slope: Floats
    offset: Floats
    on_ending: Floats

    def __call__(self, visit: Visit, batch: Episodes) -> RowTerms:
        ends = batch.next_state[visit.row] == ENDED
        kinds = np.column_stack([batch.reward[visit.row], np.ones(len(ends)), ends])
        terms = kinds @ np.array([table[visit.step] for table in vars(self).values()])
        terms *= visit.weight
        return RowTerms(terms, terms)

    def parts(self, totals: Totals) -> Floats:
        """Each step's part of the mean: [H, P]."""
        earned = self.slope * totals.earned + self.offset * totals.running
        return earned + self.on_ending * totals.ending


def pdis(totals: Totals, discount: float) -> tuple[Floats, Linear]:
    """Each policy's value, and its terms."""
    slope = _discounts(totals, discount) * np.ones_like(totals.mass)
    nothing = np.zeros_like(slope)
    return (slope * totals.earned).sum(axis=0), Linear(slope, nothing, nothing)


def wpdis(totals: Totals, discount: float) -> tuple[Floats, Linear]:
    """Each policy's value, and the terms of its first-order error.

    A step at which no weight is left adds nothing.
    """
    per_mass = ratio(1.0, np.where(totals.mass > 1 / HEAVIEST, totals.mass, 0.0))
    slope = _discounts(totals, discount) * per_mass
    means = slope * totals.earned
    dilution = -means * per_mass
    later = np.cumsum(dilution[::-1], axis=0)[::-1] - dilution
    return means.sum(axis=0), Linear(slope, dilution, later)


@dataclass(frozen=True, eq=False)
class DoublyRobust:
    """The terms of DR, with a model that was fitted on other episodes."""

    model: Model
    value: Floats
    as_logged: Flags | None

    @classmethod
    def of(
        cls, counts: Counts, weights: Weights, *, stationary: bool, discount: float
    ) -> "DoublyRobust":
        """With no counts the model is 0 everywhere, and these are the terms of PDIS."""
        model = fit(counts, stationary=stationary, discount=discount).model
        return cls(model, state_values(model, weights.policies), weights.as_logged)

    def __call__(self, visit: Visit, batch: Episodes) -> RowTerms:
        step, layer = visit.step, self.model.layers[visit.step]
        cell, worth = find_cells(layer, visit.state, visit.action), self.model.discount**step
        q = layer.transition[cell] @ self.value[step + 1] + worth * layer.reward[cell, None]
        v = self.value[step, visit.state]
        if self.as_logged is not None:
            # There the policy is not known exactly, and so neither is the mean of Q̂ under it.
            v = np.where(self.as_logged[step, visit.state], q, v)
        own = visit.weight * (worth * batch.reward[visit.row, None])
        return RowTerms(own - visit.weight * q[visit.cell] + visit.before * v[visit.cell], own)


def _discounts(totals: Totals, discount: float) -> Floats:
    return discount ** np.arange(len(totals.mass), dtype=np.float64)[:, None]
