"""Cluster-robust (sandwich) covariance: influence functions, summed by cluster and squared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from perp_ope.core.arrays import Floats, ratio
from perp_ope.core.episodes import Episodes, EpisodeSource

_FIGURES_AT_ONCE = 16_000_000


@dataclass(frozen=True, eq=False)
class ClusterCovariance:
    """Sums over independent units, which are clusters where there are any, and else episodes."""

    gram: Floats
    """[K, K]: Σ z zᵀ, with z a unit's total influence."""
    episodes: Floats
    """[2]: Σ n, with n a unit's episodes in the logging log and in the reference log."""
    episodes_squared: Floats
    """[2]: Σ n²."""

    @classmethod
    def of(cls, units: Floats) -> "ClusterCovariance":
        """From one row a unit: its K influences, then its episodes in each log."""
        influence, sizes = units[:, :-2], units[:, -2:]
        return cls(influence.T @ influence, sizes.sum(axis=0), (sizes**2).sum(axis=0))

    def __add__(self, other: "ClusterCovariance") -> "ClusterCovariance":
        return ClusterCovariance(*map(add, vars(self).values(), vars(other).values()))

    @property
    def dof(self) -> float:
        """Kish's effective number of units in the log that has fewer, less 1."""
        units = ratio(self.episodes**2, self.episodes_squared)[self.episodes > 0]
        return float(units.min()) - 1 if len(units) else 0.0


def cluster_covariance(
    source: EpisodeSource,
    influence: Callable[[Episodes], Floats],
    width: int,
    *,
    at_once: int = _FIGURES_AT_ONCE,
) -> ClusterCovariance:
    """The cluster-robust covariance Σ z zᵀ, with z the sum of `influence` [episodes, width].

    That is the influence of one episode of weight 1: weights and copies are applied here.
    It must be picklable, and is asked for no more than `at_once` figures at a time.
    """
    partition = partial(_partition, influence, width, max(at_once // width, 1))
    return reduce(add, source.map(partition), _nothing(width))


def _nothing(width: int) -> ClusterCovariance:
    return ClusterCovariance.of(np.zeros((0, width + 2)))


def _partition(
    influence: Callable[[Episodes], Floats], width: int, most: int, batches: Iterator[Episodes]
) -> ClusterCovariance:
    squares = _nothing(width)
    open_cluster, open_sum = None, np.zeros((1, width + 2))
    for batch in batches:
        for first in range(0, len(batch), most):
            part = batch.part(first, first + most)
            z = influence(part)
            logs = np.column_stack([~part.reference, part.reference]).astype(np.float64)
            if part.weight is not None:
                z, logs = z * part.weight[:, None], logs * part.weight[:, None]
            if part.cluster is None and part.weight is not None:
                each = np.hstack([z, logs])
                each /= 1.0 if part.copies is None else np.sqrt(part.copies)[:, None]
                squares += replace(ClusterCovariance.of(each), episodes=logs.sum(axis=0))
                continue
            if part.cluster is None:
                squares += ClusterCovariance(z.T @ z, logs.sum(axis=0), logs.sum(axis=0))
                continue
            begins = np.flatnonzero(np.append(True, part.cluster[1:] != part.cluster[:-1]))
            units = np.add.reduceat(np.hstack([z, logs]), begins)
            if part.cluster[0] == open_cluster:
                units[:1] += open_sum
            else:
                squares += ClusterCovariance.of(open_sum)
            squares += ClusterCovariance.of(units[:-1])
            open_cluster, open_sum = part.cluster[-1], units[-1:]
    return squares + ClusterCovariance.of(open_sum)
