"""A test of the Markov property: within a cell, does the step before predict the outcome?"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from perp_ope.core.arrays import Floats, Ints, total
from perp_ope.core.counts import CUT_OFF, Counts, Shape, cell_of
from perp_ope.core.episodes import Episodes
from perp_ope.core.moments import Moments
from perp_ope.diagnostics.homogeneity import UNSEEN, Located, compare
from perp_ope.diagnostics.multiplicity import Family
from perp_ope.tuning import TUNING

_STORED_ENTRIES = 100_000
"""The most entries of a memory that is saved, and kept up for as long as an experiment runs."""
_SMALLEST_CELL = 16
"""Entries for two classes each of past, past reward and future, and for the two kinds of end."""


@dataclass(frozen=True, eq=False)
class LagCoding:
    """How rows become keys. Pasts and futures share classes where there are too many to list.

    Merging classes can hide a fault, and cannot make one appear.
    """

    shape: Shape
    past_states: int
    """How many classes of previous state there are."""
    past_actions: int
    futures: int
    """How many classes of next state."""
    watched: int
    """Cells are kept for the states whose rank is below this."""
    state_rank: Ints
    action_rank: Ints
    pivot: float = 0.0
    """A previous reward is high if it is above this."""

    @classmethod
    def within(cls, shape: Shape, entries: int) -> "LagCoding":
        """The finest coding that has at most about so many keys in one log."""
        horizon, states, actions = shape
        watched = min(max(entries // (_SMALLEST_CELL * horizon * actions), 1), states)
        room = entries // (2 * horizon * watched * actions)
        futures = min(max(math.isqrt(room) - 2, 2), states)
        pasts = max(room // (futures + 2), 2)
        past_states = min(pasts // min(math.isqrt(pasts), actions), states)
        classes = past_states, min(pasts // past_states, actions), futures
        return cls(shape, *classes, watched, np.arange(states), np.arange(actions))

    @classmethod
    def suited_to(cls, counts: Counts) -> "LagCoding":
        """For logs whose counts are known. It does not depend on how they are labelled."""
        shape, rows = counts.shape, counts.count.sum()
        coding = cls.within(shape, 2**61 if rows <= TUNING.exact_lag_rows else TUNING.lag_entries)
        coding = replace(coding, pivot=float(f"{counts.reward_sum.sum() / rows:.9g}"))
        if coding.exact:
            return coding
        weight = counts.count * (counts.step + shape.horizon)
        coding = replace(
            coding,
            state_rank=_rank(total(counts.state, weight, shape.states)),
            action_rank=_rank(total(counts.action, weight, shape.actions)),
        )
        # States that tie for the last place are all kept only if no state is busier.
        return replace(coding, watched=max(coding.watched, int(coding.state_rank.min()) + 1))

    @property
    def exact(self) -> bool:
        """Whether every past and every future has a class of its own."""
        _, states, actions = self.shape
        return (self.pasts, self.futures, self.watched) == (states * actions, states, states)

    @property
    def pasts(self) -> int:
        """How many classes of previous state and action there are."""
        return self.past_states * self.past_actions

    @property
    def per_cell(self) -> int:
        """How many keys each cell has."""
        return 2 * self.pasts * (self.futures + 2)

    def keys(self, batch: Episodes) -> Ints:
        """For each row: cell, past, whether the past reward was high, and future. Or −1."""
        shape, width = self.shape, self.futures + 2
        layer = batch.step
        if batch.reference.any():
            layer = layer + np.repeat(batch.reference * np.int32(shape.horizon), batch.lengths)
        key = cell_of(shape, layer, batch.state, batch.action)
        key *= self.per_cell
        past = (self.state_rank % self.past_states * self.past_actions).take(batch.state[:-1])
        past += (self.action_rank % self.past_actions).take(batch.action[:-1])
        past *= 2
        past += batch.reward[:-1] > self.pivot
        past *= width
        past[batch.offsets[1:-1] - 1] = 0
        key[1:] += past
        key += np.append(self.state_rank % self.futures + 2, [0, 1]).take(batch.next_state)
        if self.watched < shape.states:
            key[self.state_rank[batch.state] >= self.watched] = -1
        if "recorded" in batch.columns:
            key[~batch.columns["recorded"]] = -1
        return key

    def rows(self, batch: Episodes) -> tuple[Ints, Floats]:
        """The keys and rewards of the rows that are watched, and whose reward was recorded."""
        key = self.keys(batch)
        if self.watched == self.shape.states and "recorded" not in batch.columns:
            return key, batch.reward
        return key[key >= 0], batch.reward[key >= 0]


@dataclass(frozen=True, eq=False)
class LagStatistics:
    """Lag-1 sufficient statistics: rewards and next states, by cell and by what came before."""

    coding: LagCoding
    tally: Moments

    @classmethod
    def of(cls, episodes: Episodes, shape: Shape) -> "LagStatistics":
        """Of some episodes. It adds to any other that is made here with the same shape."""
        coding = LagCoding.within(shape, _STORED_ENTRIES)
        return cls(coding, Moments.of(*coding.rows(episodes)))

    def __add__(self, other: "LagStatistics") -> "LagStatistics":
        return LagStatistics(self.coding, self.tally + other.tally)

    @classmethod
    def sum_of(cls, parts: Sequence["LagStatistics"]) -> "LagStatistics":
        """Several, merged at once."""
        return cls(parts[0].coding, Moments.sum_of([part.tally for part in parts]))

    def state(self) -> dict[str, Any]:
        """A memory that came from `of`, as JSON."""
        coding = self.coding
        return {
            "shape": list(coding.shape),
            "classes": [coding.past_states, coding.past_actions, coding.futures, coding.watched],
            "tally": [column.tolist() for column in vars(self.tally).values()],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "LagStatistics":
        """What `state` gave."""
        shape, (key, *sums) = Shape(*state["shape"]), state["tally"]
        past_states, past_actions, futures, watched = state["classes"]
        ranks = np.arange(shape.states), np.arange(shape.actions)
        tally = Moments(np.array(key, dtype=np.int64), *np.array(sums, dtype=np.float64))
        return cls(LagCoding(shape, past_states, past_actions, futures, watched, *ranks), tally)

    def families(self) -> Iterator[Family]:
        """The comparisons by previous state and action, and by previous reward."""
        for split in _Before("past", self.coding), _Before("past_reward", self.coding):
            yield from compare(split, split.decode(self.tally.key), self.tally)


@dataclass(frozen=True)
class _Before:
    name: Literal["past", "past_reward"]
    coding: LagCoding
    by_step: bool = True

    @property
    def shape(self) -> Shape:
        return self.coding.shape

    def locate(self, batch: Episodes) -> Located:
        return self.decode(self.coding.keys(batch))

    def decode(self, key: Ints) -> Located:
        rest, future = np.divmod(key, self.coding.futures + 2)
        cell, past = np.divmod(rest, 2 * self.coding.pasts)
        horizon, states, actions = self.shape
        after = np.where(
            cell // (states * actions) % horizon == horizon - 1, UNSEEN, future + CUT_OFF
        )
        return Located(cell, past // 2 if self.name == "past" else past % 2, after)


def _rank(traffic: Floats) -> Ints:
    """From 0 for the busiest. Ties share their last rank, so that labels decide nothing."""
    return np.searchsorted(np.sort(-traffic), -traffic, side="right") - 1
