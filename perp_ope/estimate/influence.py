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
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perp_ope.estimate.difference import Run
from perp_ope.mdp.arrays import Floats, Ints, group, ratio, total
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

    def log(self, reference: bool) -> Counts:
        """The counts of one log."""
        return self.run.sample.baseline if reference else self.run.sample.logging

    def terms(self, step: int, reference: bool) -> Terms:
        """For the entries of `log(reference)` at `step`."""
        run, entries = self.run, self.log(reference).at(step)
        layer = run.model.layers[step]
        cell = find_cells(layer, entries.state, entries.action)
        used, place = group(cell, len(layer.state))
        if reference and run.method == "paper":
            width = self.parts.shape[1]
            fixed, slope = np.zeros((len(cell), width)), np.zeros((len(used), width))
        else:
            effect = self._effect_on(step, cell, entries.next_state)
            fixed, slope = effect.move, effect.slope[used]
            fixed += effect.offset[cell]

        is_baseline = reference or run.sample.reference is None
        if is_baseline and run.candidates.borrowed is not None:
            fixed += (self._shared_fall_back if run.fit.stationary else self._fall_back(step))[cell]
        if run.observation is None:
            if step == 0:
                gap = run.value[0] - run.model.start @ run.value[0]
                fixed += gap[entries.state] / run.sample.pooled.episodes
            fixed[:, :-1] -= fixed[:, -1:]
            slope[:, :-1] -= slope[:, -1:]
        elif is_baseline:
            weight = run.observation.weight[step]
            fixed += weight * self._gain(step, cell)
            fixed += run.observation.influence(entries.step, entries.next_state, self._means)
            slope[:, -1] += weight * run.model.discount**step
        return Terms(fixed, slope, place)

    @cached_property
    def _means(self) -> Floats:
        """Each step's part of each D̂, and of V̄."""
        run = self.run
        assert run.observation is not None
        earned = run.observation.step_rewards(run.sample.baseline, run.model.discount)
        return np.column_stack([self.parts[:, :-1], earned])

    def _gain(self, step: int, cell: Ints) -> Floats:
        """Â for reference rows in these cells."""
        run, state = self.run, self.run.model.layers[step].state[cell]
        if run.candidates.borrowed is None:
            return run.advantage(step)[state]
        gain = run.value[step, state] - run.q(step)[cell]
        return np.where(run.candidates.borrowed[step, state], 0.0, gain)

    def _fall_back(self, step: int) -> Floats:
        """What a reference row of each cell does through one step's fall-back: [C, P + 1]."""
        run, state = self.run, self.run.model.layers[step].state
        assert run.candidates.borrowed is not None
        log = run.sample.baseline if run.fit.stationary else run.sample.baseline.at(step)
        seen = total(log.state, log.count, log.shape.states)
        weight = ratio(self.mass[step] * run.candidates.borrowed[step], seen[:, None])
        return weight[state] * (run.q(step) - run.value[step, state])

    @cached_property
    def _shared_fall_back(self) -> Floats:
        return sum(map(self._fall_back, range(1, len(self.mass))), self._fall_back(0))

    def _effect_on(self, step: int, cell: Ints, after: Ints) -> _Effect:
        if not self.run.fit.stationary:
            return self._effect(step, cell, after)
        keys, shared = self._shared_effect
        move = shared.move[np.searchsorted(keys, self._key(cell, after))]
        if step == len(self.mass) - 1:
            move[:] = 0.0
        return shared._replace(move=move)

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
        played = run.candidates.policies.at(step, layer)
        flow = route(layer, step, played, self.mass[step], run.departure)

        per_row = flow * ratio(run.model.discount**step, seen.rows)[:, None]
        offset = _with_filler(layer, per_row * -layer.reward[:, None])
        slope = _with_filler(layer, per_row)
        if step == len(self.mass) - 1:
            return _Effect(slope, offset, np.zeros((len(cell), flow.shape[1])))

        if not seen.moves[: layer.listed].all():
            borrowing = np.flatnonzero(seen.moves[: layer.listed] == 0)
            flow[layer.listed :] += layer.by_state[:, borrowing] @ flow[borrowing]
        flow *= ratio(1.0, seen.moves)[:, None]
        ahead = run.value[step + 1]
        expected = layer.expect(ahead)
        expected *= flow
        # A cut-off row stands for the mean of its cell's followed rows, and so lends them weight.
        boost = ratio(seen.continuing * seen.moves, seen.followed)[:, None]
        move = ahead[np.maximum(after, 0)]
        move[after < 0] = 0.0
        move *= _with_filler(layer, flow * boost)[cell]
        if (boost > 1 + 1e-12).any():
            going_on = expected * ratio(1.0, seen.continuing)[:, None]
            followed, cut = after >= 0, after == CUT_OFF
            move[followed] -= _with_filler(layer, going_on * (boost - 1))[cell[followed]]
            move[cut] += _with_filler(layer, going_on)[cell[cut]]
        move -= _with_filler(layer, expected)[cell]
        return _Effect(slope, offset, move)


def _with_filler(layer: Layer, weight: Floats) -> Floats:
    """Add to each listed cell, in place, its state's filler: its rows feed that as well."""
    fillers = weight[layer.listed :]
    if fillers.any():
        weight[: layer.listed] += fillers[layer.state[: layer.listed]]
    return weight
