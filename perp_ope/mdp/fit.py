"""The model that counts imply."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from perp_ope.core.arrays import Floats, Ints, group, ratio, total
from perp_ope.core.counts import CUT_OFF, ENDED, Counts, Shape
from perp_ope.mdp.model import OTHER, Layer, Model

Fill = Literal["pooled", "uniform"]
"""What a cell with no data is given: the count-weighted mean of its state's logged actions, or
the paper's uniform next state and reward 0."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """What each of a layer's C cells was fitted on. A pooled filler has its whole state's rows."""

    rows: Floats
    """The rows behind the reward."""
    reward_variance: Floats
    moves: Floats
    """The rows behind the transition. 0 where no next state was ever seen or ruled out."""
    followed: Floats
    """Those of the moves whose next state was seen."""
    continuing: Floats
    """The share of the moves after which the episode went on, seen or not."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model of sparse layers, with each step's evidence."""

    model: Model
    evidence: tuple[Evidence, ...]
    stationary: bool

    def complete(self) -> Model:
        """The model with all S × A cells listed."""
        _, states, actions = self.model.shape
        state, action = np.divmod(np.arange(states * actions), actions)

        def listed(layer: Layer) -> Layer:
            cell = find_cells(layer, state, action)
            spread = None if layer.spread is None else layer.spread[cell]
            return Layer(state, action, layer.reward[cell], layer.transition[cell], spread)

        own = self.model.layers
        layers = [listed(own[0])] * len(own) if self.stationary else map(listed, own)
        return replace(self.model, layers=tuple(layers))


def fit(
    counts: Counts, *, stationary: bool = False, discount: float = 1.0, fill: Fill = "pooled"
) -> Fit:
    """Fit r̂ and P̂ to every cell that occurs, for each step or shared by all of them.

    A row at the last step gives a reward and no transition. The last row of a cut-off episode
    says that the episode did not end there, but not where it went: leaving it out altogether
    would overstate the chance of ending.
    """
    shape = counts.shape
    if stationary:
        fitted = [_fit_layer(counts, shape, fill)] * shape.horizon
    else:
        fitted = [_fit_layer(counts.at(step), shape, fill) for step in range(shape.horizon)]
    starts = counts.starts
    start = starts / starts.sum() if starts.any() else np.full(shape.states, 1 / shape.states)
    model = Model(shape, start, tuple(layer for layer, _ in fitted), discount)
    return Fit(model, tuple(evidence for _, evidence in fitted), stationary)


def find_cells(layer: Layer, state: Ints, action: Ints) -> Ints:
    """The cell of a sparse layer that stands for each (state, action): its own, or a filler."""
    listed = layer.listed
    keys = (layer.state[:listed].astype(np.int64) << 32) + layer.action[:listed]
    wanted = (state.astype(np.int64) << 32) + action
    place = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[place] == wanted, place, listed + state)


def _fit_layer(counts: Counts, shape: Shape, fill: Fill) -> tuple[Layer, Evidence]:
    keys, cell = group(
        counts.state.astype(np.int64) * shape.actions + counts.action, shape.states * shape.actions
    )
    listed, size = len(keys), len(keys) + shape.states
    state = np.concatenate([keys // shape.actions, np.arange(shape.states)])
    action = np.concatenate([keys % shape.actions, np.full(shape.states, OTHER)])

    entry = np.arange(len(counts))
    if fill == "pooled":
        entry, cell = np.tile(entry, 2), np.concatenate([cell, listed + counts.state])
    after, count = counts.next_state[entry], counts.count[entry]
    moved = count * (counts.step[entry] < shape.horizon - 1)

    rows = total(cell, count, size)
    followed = total(cell, moved * (after >= 0), size)
    cut = total(cell, moved * (after == CUT_OFF), size)
    ended = total(cell, moved * (after == ENDED), size)
    moves = np.where((followed > 0) | (cut == 0), followed + cut + ended, 0.0)
    continuing = ratio(followed + cut, moves)

    seen = (after >= 0) & (moved > 0)
    chance = moved[seen] * ratio(continuing, followed)[cell[seen]]
    transition = csr_array((chance, (cell[seen], after[seen])), (size, shape.states))
    spread = None
    if fill == "uniform":
        spread = (moves == 0).astype(np.float64)
    elif transition.nnz and not moves[:listed].all():
        transition = transition[np.where(moves > 0, np.arange(size), listed + state)]
    reward = ratio(total(cell, counts.reward_sum[entry], size), rows)
    layer = Layer(state, action, reward, transition, spread)
    scatter = ratio(total(cell, counts.reward_sq_sum[entry], size), rows) - reward**2
    return layer, Evidence(rows, np.maximum(scatter, 0.0), moves, followed, continuing)
