"""How much one logged row moves each estimate, to first order.

A row with reward r moves the P differences and the reference's value by `fixed + r · slope`,
where `fixed` depends on its transition and `slope` on its cell. It can act in four ways:

- on r̂, by γ^h u/N · (r − r̂);
- on P̂, by u/N · (V̂_{h+1}(s') − P̂V̂_{h+1});
- on the reference's visits and return, by Â/K and r/K, or on the model's start;
- on a fall-back that is read from logged actions, by δ̂/N(s) · (Q̂ − V̂).

In a stationary model a row acts at every step, so those terms are summed over steps.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from perp_ope.estimate.difference import Run
from perp_ope.mdp.arrays import Floats, Ints, ratio, total
from perp_ope.mdp.counts import CUT_OFF, Counts
from perp_ope.mdp.fit import find_cells
from perp_ope.mdp.model import Layer
from perp_ope.mdp.passes import route


class Terms(NamedTuple):
    """The influence of T transitions: `fixed[t] + r · slope[cell[t]]`, each [P + 1]."""

    fixed: Floats
    slope: Floats
    cell: Ints


class _Effect(NamedTuple):
    """What rows do through the model, for the steps that one layer serves."""

    slope: Floats
    """[C, P + 1], for each unit of a row's reward."""
    offset: Floats
    """[C, P + 1], for any row of the cell."""
    move: Floats
    """[T, P + 1], for a row of the transition."""


@dataclass(frozen=True, eq=False)
class Influence:
    """Each row's influence, a step at a time."""

    run: Run
    mass: Floats
    """[H, S, P + 1]: the forward pass's mass."""
    parts: Floats
    """[H, P + 1]: each step's part of each D̂."""

    def select(self, columns: list[int]) -> "Influence":
        """On some of the columns, the last of which is the reference."""
        mass = self.mass.take(columns, axis=2)
        return Influence(self.run.select(columns), mass, self.parts[:, columns])

    def log(self, reference: bool) -> Counts:
        """The counts of one log."""
        return self.run.sample.baseline if reference else self.run.sample.logging

    def terms(self, step: int, reference: bool) -> Terms:
        """For the entries of `log(reference)` at `step`."""
        run, entries = self.run, self.log(reference).at(step)
        layer, q = run.model.layers[step], run.q(step)
        cell = find_cells(layer, entries.state, entries.action)
        if reference and run.method == "paper":
            slope, offset, fixed = (np.zeros((n, q.shape[1])) for n in (len(q), len(q), len(cell)))
        else:
            slope, offset, fixed = self._effect_on(step, cell, entries.next_state)

        is_baseline = reference or run.sample.reference is None
        if is_baseline and self._falls_back:
            offset += self._shared_fall_back if run.fit.stationary else self._fall_back(step, q)
        if is_baseline and run.observation is not None:
            weight = run.observation.weight[step]
            offset += self._gain(step, q, weight)
            slope[:, -1] += weight * run.model.discount**step
            if step == 0 or run.observation.has_cuts:
                fixed += run.observation.influence(entries.step, entries.next_state, self._means)
        fixed += offset[cell]
        if run.observation is None:
            if step == 0:
                gap = run.value[0] - run.model.start @ run.value[0]
                fixed += gap[entries.state] / run.sample.pooled.episodes
            fixed[:, :-1] -= fixed[:, -1:]
            slope[:, :-1] -= slope[:, -1:]
        return Terms(fixed, slope, cell)

    @cached_property
    def _means(self) -> Floats:
        """Each step's part of each D̂, and of V̄."""
        run = self.run
        assert run.observation is not None
        earned = run.observation.step_rewards(run.sample.baseline, run.model.discount)
        return np.column_stack([self.parts[:, :-1], earned])

    def _gain(self, step: int, q: Floats, weight: float) -> Floats:
        """Â · weight, for a reference row of each cell: [C, P + 1]."""
        run, state = self.run, self.run.model.layers[step].state
        if run.candidates.borrowed is None:
            return (weight * run.advantage(step, q))[state]
        gain: Floats = run.value[step, state]
        gain -= q
        gain *= (weight * ~run.candidates.borrowed[step])[state]
        return gain

    @cached_property
    def _falls_back(self) -> bool:
        borrowed = self.run.candidates.borrowed
        return borrowed is not None and bool(self.mass.any(where=borrowed))

    def _fall_back(self, step: int, q: Floats) -> Floats:
        """What a reference row of each cell does through one step's fall-back: [C, P + 1]."""
        run, state = self.run, self.run.model.layers[step].state
        assert run.candidates.borrowed is not None
        log = run.sample.baseline if run.fit.stationary else run.sample.baseline.at(step)
        seen = total(log.state, log.count, log.shape.states)
        moved: Floats = q - run.value[step, state]
        moved *= ratio(self.mass[step] * run.candidates.borrowed[step], seen[:, None])[state]
        return moved

    @cached_property
    def _shared_fall_back(self) -> Floats:
        return reduce(add, (self._fall_back(h, self.run.q(h)) for h in range(len(self.mass))))

    def _effect_on(self, step: int, cell: Ints, after: Ints) -> _Effect:
        if not self.run.fit.stationary:
            return self._effect(step, cell, after)
        keys, shared = self._shared_effect
        move = shared.move[np.searchsorted(keys, self._key(cell, after))]
        if step == len(self.mass) - 1:
            move[:] = 0.0
        return _Effect(shared.slope.copy(), shared.offset.copy(), move)

    def _key(self, cell: Ints, after: Ints) -> Ints:
        return cell * np.int64(self.run.model.shape.states + 2) + (after - CUT_OFF)

    @cached_property
    def _shared_effect(self) -> tuple[Ints, _Effect]:
        log, layer = self.run.sample.pooled, self.run.model.layers[0]
        keys = np.unique(self._key(find_cells(layer, log.state, log.action), log.next_state))
        cell, after = np.divmod(keys, layer.states + 2)
        effect = self._effect(0, cell, after + CUT_OFF)
        for step in range(1, len(self.mass)):
            for whole, part in zip(effect, self._effect(step, cell, after + CUT_OFF), strict=True):
                whole += part
        return keys, effect

    def _effect(self, step: int, cell: Ints, after: Ints) -> _Effect:
        """What rows do through the model's use at one step."""
        run = self.run
        layer, seen = run.model.layers[step], run.fit.evidence[step]
        policies = run.candidates.policies
        flow = route(layer, step, policies.at(step, layer), self.mass[step], run.departure)

        per_row = ratio(run.model.discount**step, seen.rows)
        every = np.arange(len(layer.state))
        slope = _feeding(layer, every, per_row) @ flow
        offset = _feeding(layer, every, per_row * -layer.reward) @ flow
        if step == len(self.mass) - 1:
            return _Effect(slope, offset, np.zeros((len(cell), flow.shape[1])))

        if not seen.moves[: layer.listed].all():
            borrowing = np.flatnonzero(seen.moves[: layer.listed] == 0)
            flow[layer.listed :] += layer.by_state[:, borrowing] @ flow[borrowing]
        per_move, ahead = ratio(1.0, seen.moves), run.value[step + 1]
        # A cut-off row stands for the mean of its cell's followed rows, and so lends them weight.
        per_followed = ratio(seen.continuing, seen.followed)
        move = _feeding(layer, cell, per_followed) @ flow
        move *= np.vstack([ahead, np.zeros((2, flow.shape[1]))])[after]
        flow *= layer.expect(ahead)
        on_cut = ratio(per_move, seen.continuing)
        on_followed = on_cut - ratio(per_followed, seen.continuing)
        by_outcome = np.stack([on_followed, on_cut, np.zeros_like(on_cut)]) - per_move
        outcome = np.select([after >= 0, after == CUT_OFF], [0, 1], 2)
        move += _feeding(layer, cell, by_outcome, outcome) @ flow
        return _Effect(slope, offset, move)


def _feeding(layer: Layer, cell: Ints, weight: Floats, kind: Ints | int = 0) -> csr_array:
    """[len(cell), C]: a row feeds its own cell and its state's filler, each by `weight[kind]`."""
    fed = np.stack([cell, layer.listed + layer.state[cell]])
    weights = np.atleast_2d(weight)[kind, fed]
    ends = 2 * np.arange(len(cell) + 1)
    return csr_array((weights.T.ravel(), fed.T.ravel(), ends), (len(cell), len(layer.state)))
