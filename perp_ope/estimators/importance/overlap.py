"""Overlap (positivity): where a target policy plays what the behaviour policy never does."""

import math
from collections.abc import Iterator
from functools import partial, reduce
from operator import add

import numpy as np

from perp_ope.core.arrays import Flags, Floats, total
from perp_ope.core.counts import Shape
from perp_ope.core.episodes import Episodes, EpisodeSource, inverse_propensities
from perp_ope.core.moments import MomentCollector, Moments
from perp_ope.estimators.importance.frequencies import Frequencies
from perp_ope.estimators.importance.weights import Weights
from perp_ope.mdp.policies import NO_RULE

_ROUNDING = 1e-9
_NO_ROOM = 0.005
_OVERDUE = 10
"""Actions that should by now have been taken this often are not merely unlucky."""


def uncovered(source: EpisodeSource, weights: Weights) -> Floats | None:
    """Each policy's chance of such an action: [H, S, P]. None where no policy has any.

    Importance sampling needs an action to be possible, not to have been seen. So with stated
    propensities, an action that a state does not show counts only if the others leave it no
    probability there, or if the whole log never shows it.
    """
    log, choice, mixtures = weights.log, weights.policies.choice, weights.policies.mixtures
    horizon, states, actions = shape = log.shape
    cells = weights.estimated or Frequencies.of(log)
    visited = total(cells.keys // actions, cells.rows, horizon * states).reshape(horizon, states)
    closed = visited > 0
    if weights.estimated is None and len(cells.keys) < len(cells.visits) * actions:
        closed &= _no_room(source, shape, visited)
    nowhere = mixtures @ (total(log.action, log.count, mixtures.shape[1]) == 0)
    nowhere[NO_RULE] = 1.0

    chance = nowhere[choice]
    steps = np.searchsorted(cells.keys, np.arange(1, horizon) * states * actions)
    for step, keys in enumerate(np.split(cells.keys % (states * actions), steps)):
        state, action = np.divmod(keys[closed[step, keys // actions]], actions)
        first = np.flatnonzero(np.diff(state, prepend=-1))
        shown = np.add.reduceat(mixtures[choice[step, state], action[:, None]], first)
        chance[step, state[first]] = 1 - shown
    chance[(chance < _ROUNDING) | (visited == 0)[:, :, None]] = 0.0
    if weights.as_logged is not None:
        chance[weights.as_logged] = 0.0
    return chance if chance.any() else None


def _no_room(source: EpisodeSource, shape: Shape, visited: Floats) -> Flags:
    """[H, S]: where the actions that were seen account for all the probability."""
    cells = reduce(add, source.map(partial(_partition, shape)))
    taken = total(cells.key // shape.actions, cells.count / cells.sum, visited.size)
    room = 1 - taken.reshape(visited.shape)
    return (room < _NO_ROOM) | (room * visited > _OVERDUE)


def _partition(shape: Shape, batches: Iterator[Episodes]) -> Moments:
    cells = MomentCollector(math.prod(shape))
    for batch in batches:
        cells.add(*inverse_propensities(shape, batch))
    return cells.result()
