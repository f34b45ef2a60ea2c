"""Permutation tests of homogeneity: do groups of rows in one cell have the same outcomes?

If so, then given each cell's rows every way to deal them among its groups is as likely. All means
and variances here are those of that deal, so they hold however few rows a cell has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from perp_ope.core.arrays import Flags, Floats, Ints, ratio, total
from perp_ope.core.counts import CUT_OFF, ENDED, Shape
from perp_ope.core.episodes import Episodes
from perp_ope.core.moments import Moments, distinct
from perp_ope.diagnostics.multiplicity import (
    Discrepancy,
    Family,
    Place,
    Response,
    deviance,
    largest,
    spread,
)

UNSEEN = CUT_OFF - 1
"""The `after` of a row that says nothing about what follows."""

_ROUNDING = 1e-6
"""The share of a reward sum that writing it to a file may have changed."""
_POOLED_ROWS = 50


class Located(NamedTuple):
    """Where rows, or the entries that sum them, stand in a comparison."""

    cell: Ints
    """(log, step, state, action) as one number. Negative: left out."""
    group: Ints
    after: Ints
    """The next state or a class of next states; or `ENDED`, `CUT_OFF` or `UNSEEN`."""


class Split(Protocol):
    """A way to group the rows of each cell."""

    @property
    def name(self) -> str:
        """What the groups are."""

    @property
    def shape(self) -> Shape:
        """Of the logs."""

    @property
    def by_step(self) -> bool:
        """False where a cell holds the rows of all steps."""

    def locate(self, batch: Episodes) -> Located:
        """Each row's cell and group."""


def compare(split: Split, at: Located, rewards: Moments) -> Iterator[Family]:
    """Compare the groups' rewards, their chances of ending, and their next states.

    Where a cell holds several steps, one row's outcome decides whether the next row is in it too.
    That biases each gap by about one row. So only cells with many rows count there, their gaps are
    not added up, and their squares are given some `_slack`.
    """
    pairs = _Pairs.of(at, rewards.count, np.ones(len(at.cell), dtype=bool))
    shared = (np.bincount(pairs.cell) > 1) & (pairs.whole >= (2 if split.by_step else _POOLED_ROWS))
    keep = shared[pairs.cell][pairs.entry]
    at, rewards = Located(*(column[keep] for column in at)), rewards.select(keep)

    yield from _means(split, at, rewards, "reward")
    if (ended := (at.after == ENDED).astype(np.float64)).any():
        ends = rewards.count * ended
        yield from _means(
            split, at, Moments(at.cell, rewards.count, ends, ends, ended, ended), "end"
        )
    yield from _next_states(split, at, rewards.count)


def _slack(split: Split, rows: Floats) -> Floats | float:
    """What to multiply a cell's squared gaps by, where one episode may hold H of its rows."""
    return 1.0 if split.by_step else rows / (rows + split.shape.horizon)


def _counted(after: Ints, outcome: Response) -> Flags:
    """The rows that show an outcome. One that was cut off shows only that it was not the end."""
    least = {"reward": UNSEEN, "end": CUT_OFF, "next_state": 0}[outcome]
    return after >= least


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The (cell, label) pairs that occur, where labels are groups or next states."""

    cells: Ints
    cell: Ints
    """Each pair's place in `cells`."""
    label: Ints
    size: Floats
    entry: Ints
    """Each entry's pair."""

    @classmethod
    def of(cls, at: Located, count: Floats, keep: Flags) -> "_Pairs":
        cells, cell = distinct(at.cell[keep])
        labels = int(at.group.max(initial=0)) + 1
        keys, entry = distinct(cell * labels + at.group[keep])
        return cls(
            cells, keys // labels, keys % labels, total(entry, count[keep], len(keys)), entry
        )

    def by_cell(self, figures: Floats) -> Floats:
        return total(self.cell, figures, len(self.cells))

    @cached_property
    def whole(self) -> Floats:
        return self.by_cell(self.size)

    @cached_property
    def share(self) -> Floats:
        return self.size / self.whole[self.cell]

    @cached_property
    def weight(self) -> Floats:
        """Pearson's 1/n, held down for small groups so that they cannot swamp the rest."""
        return 1 / (self.size + np.sqrt(self.whole)[self.cell])

    @cached_property
    def draws(self) -> Floats:
        """n (N − n) / (N − 1): the variance of a group's sum, for outcomes of variance 1."""
        whole = self.whole[self.cell]
        return ratio(self.size * (whole - self.size), whole - 1)

    def moments(self) -> tuple[Floats, Floats, Floats]:
        """tr M, tr M² and a bound on the fourth cumulant, for the form Σ weight · gap²."""
        own, share = self.weight * self.size, self.share
        square = self.by_cell(own**2 * (1 - 2 * share)) + self.by_cell(own * share) ** 2
        fourth = self.by_cell(own * self.weight * (1 - share))
        return self.by_cell(own * (1 - share)), np.maximum(square, 0.0), fourth

    def matrix(self, figures: Floats) -> csr_array:
        """[cells, labels]."""
        return csr_array((figures, (self.cell, self.label)))


@dataclass(frozen=True, eq=False)
class _Contrast:
    """One group against the rest of some cells: (1[group] − its share) · (outcome − its mean)."""

    split: Split
    outcome: Response
    category: int
    group: int
    cells: Ints
    share: Floats
    mean: Floats

    def __call__(self, batch: Episodes) -> Floats:
        at = self.split.locate(batch)
        index = np.minimum(np.searchsorted(self.cells, at.cell), len(self.cells) - 1)
        seen = batch.reward if self.outcome == "reward" else at.after == self.category
        score: Floats = ((at.group == self.group) - self.share[index]) * (seen - self.mean[index])
        return np.where(
            (self.cells[index] == at.cell) & _counted(at.after, self.outcome), score, 0.0
        )

    def gap(self, rows: Floats, excess: float, surprise: float, tried: float) -> Discrepancy:
        """From the group's `rows` in each cell, and how far its sum exceeds what was expected."""
        place = Place()
        if len(self.cells) == 1:
            shape = self.split.shape
            _, step, state, action = map(int, np.unravel_index(self.cells[0], (2, *shape)))
            place = Place(step if self.split.by_step else None, state, action)
        # The rest are weighted to the group's own mix of cells.
        size, expected = float(rows.sum()), float(rows @ self.mean)
        rest = excess * size / float(rows @ (1 - self.share)) - excess
        return Discrepancy(
            place=place,
            outcome=self.outcome,
            category=self.category,
            split=self.split.name,
            group=self.group,
            rows=size,
            observed=(expected + excess) / size,
            expected=(expected - rest) / size,
            deviance=surprise,
            tried=tried,
            score=self,
        )


def _gap(
    split: Split,
    outcome: Response,
    category: int,
    groups: _Pairs,
    pairs: Ints,
    mean: Floats,
    *found: float,
) -> Discrepancy:
    """The gap of some `pairs` of one group, given every cell's `mean`."""
    cell, group = groups.cell[pairs], int(groups.label[pairs[0]])
    contrast = _Contrast(
        split, outcome, category, group, groups.cells[cell], groups.share[pairs], mean[cell]
    )
    return contrast.gap(groups.size[pairs], *map(float, found))


def _means(split: Split, at: Located, values: Moments, outcome: Response) -> Iterator[Family]:
    keep = _counted(at.after, outcome)
    values, groups = values.select(keep), _Pairs.of(at, values.count, keep)
    cells, cell = values.merged(groups.cell[groups.entry])[0], groups.cell
    mean = cells.sum / cells.count
    scatter = np.maximum(cells.squares / cells.count - mean**2, 0.0) * (cells.high > cells.low)
    jump = np.where(scatter > 0, np.maximum(cells.high - cells.low, 2 * np.sqrt(scatter)), 0.0)
    variance = groups.draws * scatter[cell]
    tried = float(np.count_nonzero(variance))
    if not tried:
        return
    expected = groups.size * mean[cell]
    excess = total(groups.entry, values.sum, len(cell)) - expected
    if outcome == "reward":
        excess -= np.clip(excess, -_ROUNDING * np.abs(expected), _ROUNDING * np.abs(expected))
    excess[variance == 0] = 0.0

    trace, square, fourth = groups.moments()
    kurtosis = ratio(np.maximum(cells.high - mean, mean - cells.low) ** 2, scatter)
    correction = ratio(cells.count, cells.count - 1) * (scatter > 0)
    surprise = deviance(excess, variance, jump[cell])
    yield Family(
        [
            _gap(split, outcome, ENDED, groups, np.array([i]), mean, excess[i], surprise[i], tried)
            for i in largest(surprise)
        ],
        spread(
            ratio(groups.by_cell(groups.weight * excess**2), scatter) * _slack(split, cells.count),
            trace * correction,
            2 * square * correction**2 + fourth * np.maximum(kurtosis, 1.0),
        ),
    )
    if not split.by_step:
        return

    # Dividing by the jump keeps one cell's outlier from hiding a shift in all the others.
    unit, label = ratio(1.0, jump)[cell], groups.label
    pooled = total(label, variance * unit**2, 0)
    surprise = deviance(total(label, excess * unit, 0), pooled, 1.0)
    gaps = []
    for group in largest(surprise):
        pairs = np.flatnonzero((label == group) & (variance > 0))
        found = excess[pairs].sum(), surprise[group], float(np.count_nonzero(pooled))
        gaps.append(_gap(split, outcome, ENDED, groups, pairs, mean, *found))
    yield Family(gaps)


def _next_states(split: Split, at: Located, count: Floats) -> Iterator[Family]:
    keep = _counted(at.after, "next_state")
    groups = _Pairs.of(at, count, keep)
    futures = _Pairs.of(at._replace(group=at.after), count, keep)
    labels = int(futures.label.max(initial=0)) + 1
    keys, entry = distinct(groups.entry * labels + futures.label[futures.entry])
    pair, future = keys // labels, np.zeros(len(keys), dtype=np.intp)
    future[entry] = futures.entry
    scatter = futures.share * (1 - futures.share)
    tried = float(groups.by_cell(np.sign(groups.draws)) @ futures.by_cell(np.sign(scatter)))
    if not tried:
        return
    seen, expected = total(entry, count[keep], len(keys)), groups.size[pair] * futures.share[future]

    def gap(pairs: Ints, category: int, *found: float) -> Discrepancy:
        mean = futures.by_cell(futures.share * (futures.label == category))
        return _gap(split, "next_state", category, groups, pairs, mean, *found)

    # Σ weight · (seen − expected)², over the pairs that never occur as well.
    whole, weight = groups.whole, groups.weight[pair] * futures.weight[future]
    form = total(groups.cell[pair], weight * seen * (seen - 2 * expected), len(whole))
    form += groups.by_cell(groups.weight * groups.size**2) * futures.by_cell(
        futures.weight * futures.share**2
    )
    trace, square, fourth = map(np.multiply, groups.moments(), futures.moments())
    correction = ratio(whole, whole - 1)
    surprise = deviance(seen - expected, groups.draws[pair] * scatter[future], 1.0)
    yield Family(
        [
            gap(pair[[i]], int(keys[i] % labels), seen[i] - expected[i], surprise[i], tried)
            for i in largest(surprise)
        ],
        spread(
            form * whole * _slack(split, whole),
            trace * correction,
            2 * square * correction**2 + fourth * whole,
        ),
    )
    if not split.by_step:
        return

    pooled = (groups.matrix(groups.draws).T @ futures.matrix(scatter)).tocoo()
    excesses = csr_array((seen, (groups.label[pair], keys % labels)), pooled.shape)
    excesses -= groups.matrix(groups.size).T @ futures.matrix(futures.share)
    excess = excesses[pooled.row, pooled.col]
    surprise = deviance(excess, pooled.data, 1.0)
    gaps = []
    for i in largest(surprise):
        pairs = np.flatnonzero((groups.label == pooled.row[i]) & (groups.draws > 0))
        gaps.append(gap(pairs, int(pooled.col[i]), excess[i], surprise[i], pooled.nnz))
    yield Family(gaps)
