"""Sampling covariance from each episode's influence, summed by cluster before it is squared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from perp_ope.mdp.arrays import Floats, ratio
from perp_ope.mdp.episodes import Episodes, EpisodeSource

_FIGURES_AT_ONCE = 16_000_000


@dataclass(frozen=True, eq=False)
class Squares:
    """Sums over independent units, which are clusters where there are any, and else episodes."""

    gram: Floats
    """[K, K]: Σ z zᵀ, with z a unit's total influence."""
    episodes: Floats
    """[2]: Σ n, with n a unit's episodes in the logging log and in the reference log."""
    episodes_squared: Floats
    """[2]: Σ n²."""

    @classmethod
    def of(cls, units: Floats) -> "Squares":
        """From one row a unit: its K influences, then its episodes in each log."""
        influence, sizes = units[:, :-2], units[:, -2:]
        return cls(influence.T @ influence, sizes.sum(axis=0), (sizes**2).sum(axis=0))

    def __add__(self, other: "Squares") -> "Squares":
        return Squares(
            self.gram + other.gram,
            self.episodes + other.episodes,
            self.episodes_squared + other.episodes_squared,
        )

    @property
    def freedom(self) -> float:
        """Kish's effective number of units in the log that has fewer, less 1."""
        units = ratio(self.episodes**2, self.episodes_squared)[self.episodes > 0]
        return float(units.min()) - 1 if len(units) else 0.0


def sum_squares(
    source: EpisodeSource,
    influence: Callable[[Episodes], Floats],
    width: int,
    *,
    at_once: int = _FIGURES_AT_ONCE,
) -> Squares:
    """Square `influence(batch)`, [episodes, width], unit by unit.

    It must be picklable, and is asked for no more than `at_once` figures at a time.
    """
    partition = partial(_partition, influence, width, max(at_once // width, 1))
    return reduce(add, source.map(partition), _nothing(width))


def _nothing(width: int) -> Squares:
    return Squares.of(np.zeros((0, width + 2)))


def _partition(
    influence: Callable[[Episodes], Floats], width: int, most: int, batches: Iterator[Episodes]
) -> Squares:
    squares = _nothing(width)
    open_cluster, open_sum = None, np.zeros((1, width + 2))
    for batch in batches:
        for first in range(0, len(batch), most):
            part = batch.part(first, first + most)
            z = influence(part)
            logs = np.column_stack([~part.reference, part.reference]).astype(np.float64)
            if part.cluster is None:
                squares += Squares(z.T @ z, logs.sum(axis=0), logs.sum(axis=0))
                continue
            begins = np.flatnonzero(np.append(True, part.cluster[1:] != part.cluster[:-1]))
            units = np.add.reduceat(np.hstack([z, logs]), begins)
            if part.cluster[0] == open_cluster:
                units[:1] += open_sum
            else:
                squares += Squares.of(open_sum)
            squares += Squares.of(units[:-1])
            open_cluster, open_sum = part.cluster[-1], units[-1:]
    return squares + Squares.of(open_sum)
