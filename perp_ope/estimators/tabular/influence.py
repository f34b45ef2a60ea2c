"""The influence function: how much one logged row moves each estimate, to first order.

A row with reward r moves the P differences and the reference's value by `fixed + r · slope`,
where `fixed` depends on its transition and `slope` on its cell. It can act in four ways:

- on r̂, by γ^h u/N · (r − r̂);
- on P̂, by u/N · (V̂_{h+1}(s') − P̂V̂_{h+1});
- on the reference's visits and return, by Â/K and r/K, or on the model's start;
- on a fall-back that is read from logged actions, by δ̂/N(s) · (Q̂ − V̂).

In a stationary model a row acts at every step, so those terms are summed over steps.
"""

from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from perp_ope.core.arrays import Floats, Ints, group, ratio, total
from perp_ope.core.counts import CUT_OFF, Counts
from perp_ope.estimators.tabular.fitted import FittedEstimator
from perp_ope.mdp.fit import find_cells
from perp_ope.mdp.model import Layer
from perp_ope.mdp.passes import route
from perp_ope.tuning import TUNING


class ModelInfluence(NamedTuple):
    """What rows do, summed over the steps that one layer serves."""

    slope: Floats
    """[C, P + 1], for each unit of a row's reward."""
    offset: Floats
    """[C, P + 1], for any row of the cell."""
    move: Floats
    """[T, P + 1], for a row of the transition."""


class Terms(NamedTuple):
    """The influence of T transitions: `fixed[t] + r · slope[cell[t]]`, each [P + 1]."""

    fixed: Floats
    slope: Floats
    cell: Ints


class _Moves(NamedTuple):
    """The distinct pairs of a cell and what followed it, in a stationary model."""

    cell: Ints
    after: Ints
    places: list[list[Ints]]
    """For each log and step, its entries' places among them."""

    @classmethod
    def of(cls, fitted: FittedEstimator) -> "_Moves":
        layer, sample = fitted.model.layers[0], fitted.sample
        logs = [sample.logging] if sample.reference is None else [sample.logging, sample.reference]
        entries = [log.at(step) for log in logs for step in range(log.shape.horizon)]
        outcomes = np.int64(layer.states + 2)
        keys = [
            find_cells(layer, e.state, e.action) * outcomes + (e.next_state - CUT_OFF)
            for e in entries
        ]
        distinct, place = group(np.concatenate(keys), len(layer.state) * int(outcomes))
        cell, after = np.divmod(distinct, outcomes)
        places = np.split(place, np.cumsum([len(e) for e in entries[:-1]], dtype=np.intp))
        horizon = fitted.model.shape.horizon
        return cls(cell, after + CUT_OFF, [places[:horizon], places[horizon:]])


@dataclass(frozen=True, eq=False)
class Influence:
    """The influence function of D̂ and V̄, a step at a time."""

    fitted: FittedEstimator
    mass: Floats
    """[H, S, P + 1]: the forward pass's mass."""
    parts: Floats
    """[H, P + 1]: each step's part of each D̂."""
    moves: _Moves | None

    @classmethod
    def of(cls, fitted: FittedEstimator, mass: Floats, parts: Floats) -> "Influence":
        """From the forward pass's δ̂ [H, S, P + 1] and each step's part of D̂ [H, P + 1]."""
        return cls(fitted, mass, parts, _Moves.of(fitted) if fitted.fit.stationary else None)

    def select(self, columns: list[int]) -> "Influence":
        """On some of the columns, the last of which is the reference."""
        mass = self.mass.take(columns, axis=2)
        return Influence(self.fitted.select(columns), mass, self.parts[:, columns], self.moves)

    def log(self, reference: bool) -> Counts:
        """The counts of one log."""
        return self.fitted.sample.baseline if reference else self.fitted.sample.logging

    def terms(self, step: int, reference: bool) -> Terms:
        """For the entries of `log(reference)` at `step`."""
        fitted, entries = self.fitted, self.log(reference).at(step)
        layer, width = fitted.model.layers[step], self.parts.shape[1]
        cell = find_cells(layer, entries.state, entries.action)
        in_model = not (reference and fitted.method == "paper")
        if not in_model:
            slope, offset = np.zeros((2, len(layer.state), width))
            fixed = np.zeros((len(cell), width))
        else:
            slope, offset, fixed = self._effect_on(step, reference, cell, entries.next_state)

        is_baseline = reference or fitted.sample.reference is None
        q = cache(partial(fitted.q, step))
        if is_baseline and self._any_falls_back:
            offset += (
                self._shared_fall_back if fitted.fit.stationary else self._fall_back(step, q())
            )
        if is_baseline and fitted.censoring is not None:
            weight = fitted.censoring.weight[step]
            offset += self._gain(step, q(), weight)
            slope[:, -1] += weight * fitted.model.discount**step
            if step == 0 or fitted.censoring.has_cuts:
                fixed += fitted.censoring.influence(entries.step, entries.next_state, self._means)
        fixed += offset[cell]
        if fitted.censoring is None:
            if step == 0 and in_model:
                gap = fitted.value[0] - fitted.model.start @ fitted.value[0]
                starts = fitted.sample.logging if fitted.method == "paper" else fitted.sample.pooled
                fixed += gap[entries.state] / starts.episodes
            fixed[:, :-1] -= fixed[:, -1:]
            slope[:, :-1] -= slope[:, -1:]
        return Terms(fixed, slope, cell)

    @cached_property
    def _means(self) -> Floats:
        """Each step's part of each D̂, and of V̄."""
        fitted = self.fitted
        assert fitted.censoring is not None
        earned = fitted.censoring.step_rewards(fitted.sample.baseline, fitted.model.discount)
        return np.column_stack([self.parts[:, :-1], earned])

    def _gain(self, step: int, q: Floats, weight: float) -> Floats:
        """Â · weight, for a reference row of each cell: [C, P + 1]."""
        fitted, state = self.fitted, self.fitted.model.layers[step].state
        if fitted.candidates.falls_back is None:
            return (weight * fitted.advantage(step, q))[state]
        gain: Floats = fitted.value[step, state]
        gain -= q
        gain *= (weight * ~fitted.candidates.falls_back[step])[state]
        return gain

    @cached_property
    def _any_falls_back(self) -> bool:
        falls_back = self.fitted.candidates.falls_back
        return falls_back is not None and bool(self.mass.any(where=falls_back))

    def _fall_back(self, step: int, q: Floats) -> Floats:
        """What a reference row of each cell does through one step's fall-back: [C, P + 1]."""
        fitted, state = self.fitted, self.fitted.model.layers[step].state
        assert fitted.candidates.falls_back is not None
        log = fitted.sample.baseline if fitted.fit.stationary else fitted.sample.baseline.at(step)
        seen = total(log.state, log.count, log.shape.states)
        moved: Floats = q - fitted.value[step, state]
        moved *= ratio(self.mass[step] * fitted.candidates.falls_back[step], seen[:, None])[state]
        return moved

    @cached_property
    def _shared_fall_back(self) -> Floats:
        return reduce(add, (self._fall_back(h, self.fitted.q(h)) for h in range(len(self.mass))))

    def _effect_on(self, step: int, reference: bool, cell: Ints, after: Ints) -> ModelInfluence:
        if self.moves is None:
            return model_influence(self.fitted, self.mass, range(step, step + 1), cell, after)
        shared = self._shared_effect
        move = shared.move[self.moves.places[reference][step]]
        if step == len(self.mass) - 1:
            move[:] = 0.0
        return ModelInfluence(shared.slope.copy(), shared.offset.copy(), move)

    @cached_property
    def _shared_effect(self) -> ModelInfluence:
        assert self.moves is not None
        return model_influence(
            self.fitted, self.mass, range(len(self.mass)), self.moves.cell, self.moves.after
        )


def model_influence(
    fitted: FittedEstimator, mass: Floats, steps: range, cell: Ints, after: Ints
) -> ModelInfluence:
    """For the T transitions from `cell` to `after`, given the forward pass's `mass`.

    Only u_h · V̂_{h+1}(s') depends on both ends of a transition. The other terms are summed over
    the steps cell by cell.
    """
    layer, seen = fitted.model.layers[steps[0]], fitted.fit.evidence[steps[0]]
    every, width = np.arange(len(layer.state)), mass.shape[2]
    borrowing = np.flatnonzero(seen.moves[: layer.listed] == 0)
    # A cut-off row stands for the mean of its cell's followed rows, and so lends them weight.
    per_followed = ratio(seen.continuing, seen.followed)

    paid, expected = np.zeros((2, len(every), width))
    move = np.zeros((len(cell), width))
    held: dict[int, Floats] = {}
    for step in steps:
        played = fitted.candidates.policies.at(step, layer)
        flow = route(layer, step, played, mass[step], fitted.departure)
        paid += fitted.model.discount**step * flow
        if step < len(mass) - 1:
            if len(borrowing):
                flow[layer.listed :] += layer.by_state[:, borrowing] @ flow[borrowing]
            expected += flow * layer.expect(fitted.value[step + 1])
            held[step] = flow
        if held and (step == steps[-1] or len(held) * flow.size >= TUNING.occupancies_held):
            _add_arrivals(move, held, fitted, per_followed, cell, after)
            held.clear()

    per_move = ratio(1.0, seen.moves)
    on_cut = ratio(per_move, seen.continuing)
    on_followed = on_cut - ratio(per_followed, seen.continuing)
    by_outcome = np.stack([on_followed, on_cut, np.zeros_like(on_cut)]) - per_move
    outcome = np.select([after >= 0, after == CUT_OFF], [0, 1], 2)
    move += _feeding(layer, cell, by_outcome, outcome) @ expected
    per_row = ratio(1.0, seen.rows)
    slope = _feeding(layer, every, per_row) @ paid
    return ModelInfluence(slope, _feeding(layer, every, per_row * -layer.reward) @ paid, move)


def _add_arrivals(
    move: Floats,
    flows: dict[int, Floats],
    fitted: FittedEstimator,
    weight: Floats,
    cell: Ints,
    after: Ints,
) -> None:
    """Add Σ_h weight · u_h(cell) · V̂_{h+1}(after), over the steps that `flows` holds."""
    first = min(flows)
    layer, ahead = fitted.model.layers[first], fitted.value[first + 1 : max(flows) + 2]
    if len(flows) == 1:
        pull = _feeding(layer, cell, weight) @ flows[first]
        pull *= np.vstack([ahead[0], np.zeros((2, move.shape[1]))])[after]
        move += pull
        return
    # A column at a time, since a policy plays few of the cells and the rest can be passed over.
    feeding = _feeding(layer, np.arange(len(layer.state)), weight)
    followed, piece = after >= 0, max(TUNING.arrivals_cached // len(flows), 1)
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
