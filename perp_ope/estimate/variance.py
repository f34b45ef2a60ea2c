"""The covariance of the estimates, from the rows' influence."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from operator import add

import numpy as np
from scipy.sparse import csr_array

from perp_ope.estimate.influence import Influence, Terms
from perp_ope.estimate.units import Squares, sum_squares
from perp_ope.mdp.arrays import Flags, Floats, Ints, ratio, total
from perp_ope.mdp.counts import Counts, Shape
from perp_ope.mdp.episodes import Episodes

_TABLE_KEPT = 40_000_000
"""A table of influences with more figures than this is remade in blocks for each batch."""
_ROUNDING = 1e-14
_TABLE_REMADE = 2_500_000
_THREADS = 2
_DIRECT_LOOKUP = 30_000_000


def covariance(influence: Influence) -> Squares:
    """Sum by episode or cluster for logs that came as rows, and by the Markov property else."""
    sample = influence.run.sample
    has_rows = {False: sample.logging_rows}
    if sample.reference is not None:
        has_rows[True] = sample.reference_rows
    width = influence.parts.shape[1]
    parts = [
        markov_squares(
            influence.log(log), partial(influence.terms, reference=log), width, reference=log
        )
        for log, rows in has_rows.items()
        if not rows
    ]
    if sample.source is not None:
        by_episode = _ByEpisode.of(influence, [log for log, rows in has_rows.items() if rows])
        parts.append(sum_squares(sample.source, by_episode, width))
    return reduce(add, parts)


def markov_squares(
    log: Counts, terms: Callable[[int], Terms], width: int, *, reference: bool
) -> Squares:
    """Σ z zᵀ over episodes, as it would be if the log were a Markov chain with these counts.

    With G_h(s) the mean influence of the rest of an episode, z is G_0(s_0) plus the increments
    f + G_{h+1}(s') − G_h(s), which are then uncorrelated.
    """
    states = log.shape.states
    gram, rest = np.zeros((width, width)), np.zeros((states, width))
    for step in reversed(range(log.shape.horizon)):
        entries, (fixed, slope, cell) = log.at(step), terms(step)
        mean = entries.reward_sum / entries.count
        fixed += mean[:, None] * slope[cell]
        followed = entries.next_state >= 0
        fixed[followed] += rest[entries.next_state[followed]]
        share = (
            entries.count * ratio(1.0, total(entries.state, entries.count, states))[entries.state]
        )
        average = csr_array((share, (entries.state, np.arange(len(share)))), (states, len(share)))
        rest = np.asarray(average @ fixed)
        # Rewards far from 0 lose their scatter to rounding, so as much as it could hide is added.
        scatter = entries.reward_sq_sum * (1 + _ROUNDING) - mean * entries.reward_sum
        widest = entries.count * (entries.reward_max - entries.reward_min) ** 2 / 4
        scatter = np.clip(scatter, 0.0, widest)
        gram += _weighted_gram(fixed - rest[entries.state], entries.count)
        gram += _weighted_gram(slope, total(cell, scatter, len(slope)))
    episodes = np.array([not reference, reference]) * float(log.episodes)
    return Squares(gram + _weighted_gram(rest, log.starts), episodes, episodes)


def _weighted_gram(rows: Floats, weight: Floats) -> Floats:
    scaled = rows * np.sqrt(weight)[:, None]
    return scaled.T @ scaled


@dataclass(frozen=True, eq=False)
class _Table:
    """The influence of every transition of some steps, in both logs."""

    shape: Shape
    """Of both logs: the reference log's step h is 2h + 1, and the other's 2h."""
    steps: range
    keys: Ints
    places: Ints | None
    """Each key's place among `keys`, where there are few enough keys to list."""
    terms: Terms

    @classmethod
    def of(cls, influence: Influence, logs: list[bool], steps: range) -> "_Table":
        horizon, states, actions = influence.run.model.shape
        shape = Shape(2 * horizon, states, actions)
        pieces = [(step, log, influence.log(log).at(step)) for step in steps for log in logs]
        keys = np.concatenate(
            [shape.key(2 * e.step + log, e.state, e.action, e.next_state) for _, log, e in pieces]
        )
        terms = _stack((influence.terms(step, log) for step, log, _ in pieces), len(keys))
        places = None
        if shape.transitions <= _DIRECT_LOOKUP:
            places = np.zeros(shape.transitions, dtype=np.int32)
            places[keys] = np.arange(len(keys))
        return cls(shape, steps, keys, places, terms)

    def __call__(self, batch: Episodes) -> Floats:
        """Each episode's influence through these steps: [episodes, P + 1]."""
        offsets = batch.offsets
        keep: Ints | slice = slice(None)
        if 2 * len(self.steps) < self.shape.horizon:
            keep = np.flatnonzero((batch.step >= self.steps.start) & (batch.step < self.steps.stop))
            offsets = np.searchsorted(keep, offsets)
        step = 2 * batch.step[keep].astype(np.int32) + np.repeat(batch.reference, np.diff(offsets))
        keys = self.shape.key(step, batch.state[keep], batch.action[keep], batch.next_state[keep])
        entry = np.searchsorted(self.keys, keys) if self.places is None else self.places[keys]
        summed = _sum_rows(self.terms.fixed, entry, np.ones(len(entry)), offsets)
        reward = batch.reward[keep]
        paid = reward != 0
        cell = self.terms.cell[entry[paid]]
        summed += _sum_rows(self.terms.slope, cell, reward[paid], _offsets(paid, offsets))
        return summed


def _stack(pieces: Iterator[Terms], entries: int) -> Terms:
    """Terms one after another, with no more than one piece held twice."""
    first = next(pieces)
    if len(first.fixed) == entries:
        return first
    fixed = np.empty((entries, first.fixed.shape[1]))
    slopes, cells, entry, cell = [], [], 0, 0
    for piece in chain([first], pieces):
        fixed[entry : entry + len(piece.fixed)] = piece.fixed
        slopes.append(piece.slope)
        cells.append(piece.cell + cell)
        entry, cell = entry + len(piece.fixed), cell + len(piece.slope)
    return Terms(fixed, np.concatenate(slopes), np.concatenate(cells))


def _offsets(keep: Flags, offsets: Ints) -> Ints:
    return np.append(0, np.cumsum(keep))[offsets]


def _sum_rows(table: Floats, index: Ints, weight: Floats, offsets: Ints) -> Floats:
    return np.asarray(csr_array((weight, index, offsets), (len(offsets) - 1, len(table))) @ table)


@dataclass(frozen=True, eq=False)
class _ByEpisode:
    """Each episode's influence, from a table that is too large to keep.

    It is remade for each batch, in blocks of policies and steps that fit the processor's cache.
    """

    influence: Influence
    logs: list[bool]
    sizes: Ints
    """The table's rows up to and including each step."""

    @classmethod
    def of(cls, influence: Influence, logs: list[bool]) -> "_ByEpisode | _Table":
        horizon, width = influence.parts.shape
        entries = sum(np.bincount(influence.log(log).step, minlength=horizon) for log in logs)
        cells = [len(logs) * len(layer.state) for layer in influence.run.model.layers]
        sizes = np.cumsum(entries + np.array(cells))
        if sizes[-1] * width <= _TABLE_KEPT:
            return _Table.of(influence, logs, range(horizon))
        return cls(influence, logs, sizes)

    def __call__(self, batch: Episodes) -> Floats:
        width = self.influence.parts.shape[1]
        summed = np.zeros((len(batch), width))
        whole = self.sizes[-1:] if self.influence.run.fit.stationary else self.sizes
        blocks = self.influence.run.blocks(int(np.diff(whole, prepend=0).max()))
        with ThreadPoolExecutor(_THREADS) as pool:
            parts = pool.map(partial(self._block, batch), blocks)
            for columns, part in zip(blocks, parts, strict=True):
                summed[:, columns] = part
        return summed

    def _block(self, batch: Episodes, columns: list[int]) -> Floats:
        influence, width = self.influence.select(columns), len(columns)
        ends = np.flatnonzero(np.diff(self.sizes * width // _TABLE_REMADE)) + 1
        edges = [0, *ends, len(self.sizes)]
        summed = np.zeros((len(batch), width))
        for steps in map(range, edges[:-1], edges[1:]):
            summed += _Table.of(influence, self.logs, steps)(batch)
        return summed
