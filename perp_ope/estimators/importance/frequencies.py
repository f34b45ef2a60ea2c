"""Estimated propensities: action frequencies, and each row's influence through them.

With T(s, a) the derivative of an estimate by the logarithm of a's frequency in s, a row that took
a there moves it by T(s, a) / N(s, a) − Σ_b T(s, b) / N(s).
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from perp_ope.core.arrays import Floats, Ints, group, total
from perp_ope.core.counts import Counts, Shape, cell_of


@dataclass(frozen=True, eq=False)
class Frequencies:
    """The C cells of a log, and the places, (step, state), that they lie in."""

    shape: Shape
    by_step: bool
    keys: Ints
    rows: Floats
    place: Ints
    visits: Floats
    """Each place's rows."""

    @classmethod
    def of(cls, log: Counts, *, by_step: bool = True) -> "Frequencies":
        """For each step, or over all steps."""
        horizon, states, actions = shape = log.shape
        cell = cell_of(shape, log.step * by_step, log.state, log.action)
        keys, index = group(cell, horizon * states * actions)
        places, place = group(keys // actions, horizon * states)
        rows = total(index, log.count, len(keys))
        return cls(shape, by_step, keys, rows, place, total(place, rows, len(places)))

    def find(self, step: Ints | int, state: Ints, action: Ints) -> Ints:
        """Each cell's index, or −1 where the log lacks it."""
        key = cell_of(self.shape, np.broadcast_to(step, state.shape) * self.by_step, state, action)
        index = np.minimum(np.searchsorted(self.keys, key), len(self.keys) - 1)
        return np.where(self.keys[index] == key, index, -1)

    def chance(self, step: int, state: Ints, action: Ints) -> Floats:
        """The frequency of each logged cell's action."""
        cell = self.find(step, state, action)
        return self.rows[cell] / self.visits[self.place[cell]]

    def collect(self, cell: Ints, figures: Floats) -> csr_array:
        """Sum `figures` [n, P] by cell: [C, P]. Sparse, because most weights are 0."""
        known = np.flatnonzero(cell >= 0)
        adder = csr_array((np.ones(len(known)), (cell[known], known)), (len(self.keys), len(cell)))
        return adder @ csr_array(figures)

    def effect(self, derivative: csr_array) -> "FrequencyInfluence":
        """What rows do, given T [C, P]."""
        cells = np.arange(len(self.keys))
        per_cell = csr_array((1 / self.rows, (cells, cells)))
        per_place = csr_array((1 / self.visits[self.place], (self.place, cells)))
        return FrequencyInfluence(self, per_cell @ derivative, per_place @ derivative)


@dataclass(frozen=True, eq=False)
class FrequencyInfluence:
    """How the log's rows move P estimates through its frequencies."""

    frequencies: Frequencies
    by_cell: csr_array
    by_place: csr_array

    def __call__(self, step: Ints, state: Ints, action: Ints, offsets: Ints) -> Floats:
        """Summed over the runs of rows between `offsets`: [runs, P]."""
        known = self.frequencies
        cells, index = group(known.find(step, state, action), len(known.keys))
        table = self.by_cell[cells].toarray() - self.by_place[known.place[cells]].toarray()
        runs = csr_array((np.ones(len(index)), index, offsets), (len(offsets) - 1, len(cells)))
        summed: Floats = runs @ table
        return summed
