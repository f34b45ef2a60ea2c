"""Importance weights W_h = Π_{k ≤ h} π(a_k|s_k) / μ(a_k|s_k), for all policies at once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perp_ope.core.arrays import Flags, Floats, Ints, group
from perp_ope.core.counts import Counts
from perp_ope.core.episodes import Episodes, in_pieces
from perp_ope.estimators.importance.frequencies import Frequencies
from perp_ope.mdp.censoring import CensoringWeights
from perp_ope.mdp.policies import Policies

HEAVIEST = 1e60
"""Weights are held below this, so that their squares stay finite. It is far past any use."""

_FIGURES_AT_ONCE = 2_000_000


class Visit(NamedTuple):
    """The n rows of one step at which some policy still had weight, in C distinct cells."""

    step: int
    episode: Ints
    row: Ints
    state: Ints
    """[C]."""
    action: Ints
    """[C]."""
    cell: Ints
    """[n]: each row's place among the cells."""
    before: Floats
    """[n, P]: W_{h−1}."""
    weight: Floats
    """[n, P]: W_h."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of the logging log's rows."""

    log: Counts
    policies: Policies
    estimated: Frequencies | None
    """What stands for the propensities where the log states none."""
    as_logged: Flags | None
    """[H, S, P]: where a policy does whatever the logging policy does, so that its ratio is 1."""

    @cached_property
    def censoring(self) -> CensoringWeights:
        """The weight of each step's rows in a mean over episodes."""
        return CensoringWeights.of(self.log)

    def walk(self, batch: Episodes, chosen: Flags) -> Iterator[Visit]:
        """The `chosen` episodes, a step at a time. One is dropped once all its weights are 0."""
        actions = self.log.shape.actions
        episode = np.flatnonzero(chosen & ~batch.reference)
        before = np.ones((len(episode), len(self.policies)))
        for step in range(self.log.shape.horizon):
            if not len(episode):
                return
            row = batch.offsets[episode] + step
            keys = batch.state[row] * np.int64(actions) + batch.action[row]
            cells, cell = group(keys, self.log.shape.states * actions)
            state, action = np.divmod(cells, actions)
            weight = self.policies.mixtures[self.policies.choice[step, state], action[:, None]]
            if self.estimated is None:
                assert batch.propensity is not None
                weight = weight[cell] / np.maximum(batch.propensity[row, None], 1 / HEAVIEST)
            else:
                weight = (weight / self.estimated.chance(step, state, action)[:, None])[cell]
            if self.as_logged is not None:
                np.copyto(weight, 1.0, where=self.as_logged[step, state][cell])
            weight *= before
            np.minimum(weight, HEAVIEST, out=weight)
            yield Visit(step, episode, row, state, action, cell, before, weight)
            going = (batch.next_state[row] >= 0) & weight.any(axis=1)
            episode, before = episode[going], weight[going]

    def parts(self, batches: Iterable[Episodes]) -> Iterator[Episodes]:
        """The same episodes, in parts small enough to keep a figure for each row and policy."""
        return in_pieces(batches, _FIGURES_AT_ONCE // len(self.policies))
