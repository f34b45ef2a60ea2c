"""Where a policy plays what the logging policy never does."""

from collections.abc import Iterator
from functools import partial, reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array

from perp_ope.estimate.checks.actions import Propensities
from perp_ope.estimate.checks.tally import Collector, Tally
from perp_ope.estimate.importance.weights import Weights
from perp_ope.mdp.arrays import Flags, Floats, total
from perp_ope.mdp.counts import Shape
from perp_ope.mdp.episodes import Episodes, EpisodeSource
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
    log, (choice, mixtures) = weights.log, vars(weights.policies).values()
    horizon, states, actions = log.shape
    visited = total(log.step * np.int64(states) + log.state, log.count, horizon * states)
    visited = visited.reshape(horizon, states)
    closed = visited > 0
    if weights.estimated is None and not _all_seen(weights):
        closed &= _no_room(source, log.shape, visited)
    never = total(log.action, log.count, mixtures.shape[1]) == 0
    nowhere = mixtures @ never
    nowhere[NO_RULE] = 1.0

    chance = nowhere[choice]
    for step in range(horizon):
        entries = log.at(step)
        state, action = np.divmod(
            np.unique(entries.state * np.int64(actions) + entries.action), actions
        )
        by_state = csr_array(
            (np.ones(len(state)), (state, np.arange(len(state)))), (states, len(state))
        )
        shown = by_state @ mixtures[choice[step, state], action[:, None]]
        chance[step, closed[step]] = 1 - shown[closed[step]]
    chance[(chance < _ROUNDING) | (visited == 0)[:, :, None]] = 0.0
    if weights.as_logged is not None:
        chance[weights.as_logged] = 0.0
    return chance if chance.any() else None


def _all_seen(weights: Weights) -> bool:
    """Whether every state that occurs at a step shows every action there."""
    _, states, actions = weights.log.shape
    cells = weights.log.keys // (states + 2)
    return len(np.unique(cells)) == len(np.unique(cells // actions)) * actions


def _no_room(source: EpisodeSource, shape: Shape, visited: Floats) -> Flags:
    """[H, S]: where the actions that were seen account for all the probability."""
    cells = reduce(add, source.map(partial(_partition, shape)))
    taken = total(cells.key // shape.actions, cells.count / cells.sum, visited.size)
    room = 1 - taken.reshape(visited.shape)
    return (room < _NO_ROOM) | (room * visited > _OVERDUE)


def _partition(shape: Shape, batches: Iterator[Episodes]) -> Tally:
    cells = Collector()
    for batch in batches:
        cells.add(*Propensities.rows(shape, batch))
    return cells.result()
