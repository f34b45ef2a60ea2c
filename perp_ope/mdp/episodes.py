"""Integer-coded rows, grouped by episode, and the way to sum over more of them than fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from perp_ope.mdp.arrays import Flags, Floats, Ints
from perp_ope.mdp.counts import Counts, Shape

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Episodes:
    """A batch of whole episodes. Episode `e` is rows `offsets[e]` to `offsets[e + 1]`, by step."""

    offsets: Ints
    step: Ints
    state: Ints
    action: Ints
    next_state: Ints
    reward: Floats
    reference: Flags
    """For each episode, whether it is from the reference log."""
    propensity: Floats | None = None
    """For each row. NaN on the reference log's rows."""
    cluster: Ints | None = None
    """For each episode. Codes need only tell a cluster from its neighbours in the partition."""

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Ints:
        """Each episode's number of rows."""
        return np.diff(self.offsets)

    def part(self, first: int, last: int) -> "Episodes":
        """Episodes `first` up to `last`, without copying their rows."""
        offsets = self.offsets[first : last + 1]
        rows = slice(offsets[0], offsets[-1])
        return Episodes(
            offsets - offsets[0],
            self.step[rows],
            self.state[rows],
            self.action[rows],
            self.next_state[rows],
            self.reward[rows],
            self.reference[first:last],
            None if self.propensity is None else self.propensity[rows],
            None if self.cluster is None else self.cluster[first:last],
        )

    def counts(self, shape: Shape) -> Counts:
        """All the rows, reduced to sums."""
        return Counts.of_rewards(
            shape, self.step, self.state, self.action, self.next_state, self.reward
        )


class EpisodeSource(Protocol):
    """The episodes of both logs, wherever they are held."""

    def map(self, summarise: Callable[[Iterator[Episodes]], T]) -> Sequence[T]:
        """Call `summarise` once on each partition's batches, and return what it gives.

        A cluster lies within one partition, and its episodes are adjacent there, though they
        may run on into the next batch. Partitions may run in threads or on other machines, so
        `summarise` must be picklable and change nothing outside itself.
        """
        ...


@dataclass(frozen=True)
class InMemory:
    """An `EpisodeSource` of batches that are at hand, as one partition."""

    batches: Sequence[Episodes]

    def map(self, summarise: Callable[[Iterator[Episodes]], T]) -> Sequence[T]:
        """Call `summarise` on all the batches."""
        return [summarise(iter(self.batches))]


@dataclass(frozen=True, eq=False)
class Sample:
    """All that an estimator is told: each log's counts and, where there are any, its rows."""

    logging: Counts
    reference: Counts | None = None
    source: EpisodeSource | None = None
    """The episodes of the logs that came as rows. None where every log came as counts."""
    logging_rows: bool = False
    """Whether `source` holds the logging log's episodes."""
    reference_rows: bool = False
    """Whether `source` holds the reference log's episodes."""
    propensities: bool = False
    """Whether the logging log's rows state their propensities."""
    clustered: bool = False

    @cached_property
    def pooled(self) -> Counts:
        """Both logs together."""
        return self.logging if self.reference is None else self.logging + self.reference

    @property
    def baseline(self) -> Counts:
        """The log that shows the reference at work: the reference log, or else the only one."""
        return self.logging if self.reference is None else self.reference
