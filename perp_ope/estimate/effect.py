"""How much one logged row moves each estimate through the fitted r̂ and P̂."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from perp_ope.estimate.difference import Run
from perp_ope.mdp.arrays import Floats, Ints, ratio
from perp_ope.mdp.counts import CUT_OFF
from perp_ope.mdp.model import Layer
from perp_ope.mdp.passes import route

_HELD = 16_000_000
"""The most figures of several steps' traffic that are held at once."""
_CACHED = 40_000


class Effect(NamedTuple):
    """What rows do, summed over the steps that one layer serves."""

    slope: Floats
    """[C, P + 1], for each unit of a row's reward."""
    offset: Floats
    """[C, P + 1], for any row of the cell."""
    move: Floats
    """[T, P + 1], for a row of the transition."""


def effect(run: Run, mass: Floats, steps: range, cell: Ints, after: Ints) -> Effect:
    """For the T transitions from `cell` to `after`, given the forward pass's `mass`.

    Only u_h · V̂_{h+1}(s') depends on both ends of a transition. The other terms are summed over
    the steps cell by cell.
    """
    layer, seen = run.model.layers[steps[0]], run.fit.evidence[steps[0]]
    every, width = np.arange(len(layer.state)), mass.shape[2]
    borrowing = np.flatnonzero(seen.moves[: layer.listed] == 0)
    # A cut-off row stands for the mean of its cell's followed rows, and so lends them weight.
    per_followed = ratio(seen.continuing, seen.followed)

    paid, expected = np.zeros((2, len(every), width))
    move = np.zeros((len(cell), width))
    held: dict[int, Floats] = {}
    for step in steps:
        played = run.candidates.policies.at(step, layer)
        flow = route(layer, step, played, mass[step], run.departure)
        paid += run.model.discount**step * flow
        if step < len(mass) - 1:
            if len(borrowing):
                flow[layer.listed :] += layer.by_state[:, borrowing] @ flow[borrowing]
            expected += flow * layer.expect(run.value[step + 1])
            held[step] = flow
        if held and (step == steps[-1] or len(held) * flow.size >= _HELD):
            _add_arrivals(move, held, run, per_followed, cell, after)
            held.clear()

    per_move = ratio(1.0, seen.moves)
    on_cut = ratio(per_move, seen.continuing)
    on_followed = on_cut - ratio(per_followed, seen.continuing)
    by_outcome = np.stack([on_followed, on_cut, np.zeros_like(on_cut)]) - per_move
    outcome = np.select([after >= 0, after == CUT_OFF], [0, 1], 2)
    move += _feeding(layer, cell, by_outcome, outcome) @ expected
    per_row = ratio(1.0, seen.rows)
    slope = _feeding(layer, every, per_row) @ paid
    return Effect(slope, _feeding(layer, every, per_row * -layer.reward) @ paid, move)


def _add_arrivals(
    move: Floats, flows: dict[int, Floats], run: Run, weight: Floats, cell: Ints, after: Ints
) -> None:
    """Add Σ_h weight · u_h(cell) · V̂_{h+1}(after), over the steps that `flows` holds."""
    first = min(flows)
    layer, ahead = run.model.layers[first], run.value[first + 1 : max(flows) + 2]
    if len(flows) == 1:
        pull = _feeding(layer, cell, weight) @ flows[first]
        pull *= np.vstack([ahead[0], np.zeros((2, move.shape[1]))])[after]
        move += pull
        return
    # A column at a time, since a policy plays few of the cells and the rest can be passed over.
    feeding = _feeding(layer, np.arange(len(layer.state)), weight)
    followed, piece = after >= 0, max(_CACHED // len(flows), 1)
    for column in range(move.shape[1]):
        pull = feeding @ np.stack([flow[:, column] for flow in flows.values()]).T
        value = np.ascontiguousarray(ahead[:, :, column].T)
        used = np.flatnonzero(np.take(pull.any(axis=1), cell) & followed)
        for begin in range(0, len(used), piece):
            part = used[begin : begin + piece]
            ends = pull.take(cell[part], axis=0), value.take(after[part], axis=0)
            move[part, column] += np.einsum("th,th->t", *ends)


def _feeding(layer: Layer, cell: Ints, weight: Floats, kind: Ints | int = 0) -> csr_array:
    """[len(cell), C]: a row feeds its own cell and its state's filler, each by `weight[kind]`."""
    fed = np.stack([cell, layer.listed + layer.state[cell]])
    weights = np.atleast_2d(weight)[kind, fed]
    ends = 2 * np.arange(len(cell) + 1)
    return csr_array((weights.T.ravel(), fed.T.ravel(), ends), (len(cell), len(layer.state)))
