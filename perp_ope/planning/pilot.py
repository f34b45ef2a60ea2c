"""The platform that pilot logs suggest."""

import numpy as np

from perp_ope.adaptive.strategies.practical.influence import Outcomes
from perp_ope.core.arrays import ratio, total
from perp_ope.core.counts import ENDED, Counts
from perp_ope.mdp.fit import find_cells, fit
from perp_ope.mdp.simulator import Simulator

_ROUNDING = 1e-12


def platform_of(pilot: Counts, *, stationary: bool) -> Simulator:
    """The fitted model, with rewards of the pilot's variance and its link to the next state.

    A cell without data acts as its state's logged actions do, and a state without data ends the
    episode. A cell with one row cannot show a variance, so it is given the whole pilot's.
    """
    shape, fitted = pilot.shape, fit(pilot, stationary=stationary)
    model = fitted.complete()
    moved = pilot.select(pilot.step < shape.horizon - 1)
    joint = Outcomes.of(moved, pooled=stationary)
    overall = (
        pilot.reward_sq_sum.sum() / pilot.count.sum()
        - (pilot.reward_sum.sum() / pilot.count.sum()) ** 2
    )
    cells, columns = np.arange(shape.states * shape.actions), []
    for step, (layer, seen) in enumerate(zip(model.layers, fitted.evidence, strict=True)):
        own = find_cells(fitted.model.layers[step], layer.state, layer.action)
        rows = seen.rows[own]
        variance = np.where(rows > 1, seen.reward_variance[own] * ratio(rows, rows - 1), overall)

        moves = layer.transition.tocoo()
        block = 0 if stationary else step
        reward_covariance = np.zeros(moves.nnz)
        if moves.nnz:
            reward_covariance = joint.reward_covariance[
                block * len(cells) + moves.row, block * shape.states + moves.col
            ]
        ending = 1 - total(moves.row, moves.data, len(cells))
        cell = np.concatenate([moves.row, cells])
        after = np.concatenate([moves.col, np.full(len(cells), ENDED)])
        chance = np.concatenate([moves.data, np.where(ending > _ROUNDING, ending, 0.0)])
        shift = ratio(
            np.concatenate([reward_covariance, -total(moves.row, reward_covariance, len(cells))]),
            chance,
        )
        noise = np.sqrt(np.maximum(variance - total(cell, chance * shift**2, len(cells)), 0.0))
        for sign in (-1, 1):
            reward = layer.reward[cell] + shift + sign * noise[cell]
            place = (np.full(len(cell), step), layer.state[cell], layer.action[cell])
            columns.append((*place, after, reward, chance / 2))
    return Simulator(shape, model.start, *map(np.concatenate, zip(*columns, strict=True)))
