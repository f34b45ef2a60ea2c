"""Sums of one figure by integer key, which merge."""

from dataclasses import dataclass

import numpy as np

from perp_ope.mdp.arrays import Flags, Floats, Ints, group, total

_ROWS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Tally:
    """One entry for each key. Only `merged` and what is built on it make the keys distinct."""

    key: Ints
    count: Floats
    sum: Floats
    squares: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, key: Ints, value: Floats) -> "Tally":
        """From rows."""
        keys, index = distinct(key)
        size = len(keys)
        return cls(
            keys,
            np.bincount(index, minlength=size).astype(np.float64),
            total(index, value, size),
            total(index, value * value, size),
            *_extremes(index, value, value, size),
        )

    def __add__(self, other: "Tally") -> "Tally":
        if not len(self.key):
            return other
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        both = Tally(*map(np.concatenate, pairs))
        return both.merged(both.key)[0]

    def merged(self, key: Ints) -> tuple["Tally", Ints]:
        """The entries summed under new keys, in order, and where each of them went."""
        keys, index = distinct(key)
        sums = (total(index, column, len(keys)) for column in (self.count, self.sum, self.squares))
        count, summed, squares = sums
        extremes = _extremes(index, self.low, self.high, len(keys))
        return Tally(keys, count, summed, squares, *extremes), index

    def select(self, keep: Flags) -> "Tally":
        """Some of the entries."""
        return Tally(*(column[keep] for column in vars(self).values()))


class Collector:
    """Makes a `Tally` of any number of rows. Small batches wait, since each merge has its cost."""

    def __init__(self) -> None:
        self._tally = Tally.of(np.zeros(0, dtype=np.int64), np.zeros(0))
        self._waiting: list[tuple[Ints, Floats]] = []
        self._rows = 0

    def add(self, key: Ints, value: Floats) -> None:
        """Take some rows."""
        self._waiting.append((key, value))
        self._rows += len(key)
        if self._rows >= _ROWS_AT_ONCE:
            self.result()

    def result(self) -> Tally:
        """All the rows so far."""
        if self._waiting:
            self._tally += Tally.of(*map(np.concatenate, zip(*self._waiting, strict=True)))
            self._waiting, self._rows = [], 0
        return self._tally


def distinct(key: Ints) -> tuple[Ints, Ints]:
    """The sorted distinct keys, none of them negative, and each key's place among them."""
    return group(key, int(key.max(initial=0)) + 1)


def _extremes(index: Ints, low: Floats, high: Floats, size: int) -> tuple[Floats, Floats]:
    least, most = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(least, index, low)
    np.maximum.at(most, index, high)
    return least, most
