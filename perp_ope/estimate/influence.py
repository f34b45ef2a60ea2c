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
from functools import cache, cached_property, partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from perp_ope.estimate.difference import Run
from perp_ope.estimate.effect import Effect, effect
from perp_ope.mdp.arrays import Floats, Ints, group, ratio, total
from perp_ope.mdp.counts import CUT_OFF, Counts
from perp_ope.mdp.fit import find_cells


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
    def of(cls, run: Run) -> "_Moves":
        layer, sample = run.model.layers[0], run.sample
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
        horizon = run.model.shape.horizon
        return cls(cell, after + CUT_OFF, [places[:horizon], places[horizon:]])


@dataclass(frozen=True, eq=False)
class Influence:
    """Each row's influence, a step at a time."""

    run: Run
    mass: Floats
    """[H, S, P + 1]: the forward pass's mass."""
    parts: Floats
    """[H, P + 1]: each step's part of each D̂."""
    moves: _Moves | None

    @classmethod
    def of(cls, run: Run, mass: Floats, parts: Floats) -> "Influence":
        """After the forward pass."""
        return cls(run, mass, parts, _Moves.of(run) if run.fit.stationary else None)

    def select(self, columns: list[int]) -> "Influence":
        """On some of the columns, the last of which is the reference."""
        mass = self.mass.take(columns, axis=2)
        return Influence(self.run.select(columns), mass, self.parts[:, columns], self.moves)

    def log(self, reference: bool) -> Counts:
        """The counts of one log."""
        return self.run.sample.baseline if reference else self.run.sample.logging

    def terms(self, step: int, reference: bool) -> Terms:
        """For the entries of `log(reference)` at `step`."""
        run, entries = self.run, self.log(reference).at(step)
        layer, width = run.model.layers[step], self.parts.shape[1]
        cell = find_cells(layer, entries.state, entries.action)
        if reference and run.method == "paper":
            slope, offset = np.zeros((2, len(layer.state), width))
            fixed = np.zeros((len(cell), width))
        else:
            slope, offset, fixed = self._effect_on(step, reference, cell, entries.next_state)

        is_baseline = reference or run.sample.reference is None
        q = cache(partial(run.q, step))
        if is_baseline and self._falls_back:
            offset += self._shared_fall_back if run.fit.stationary else self._fall_back(step, q())
        if is_baseline and run.observation is not None:
            weight = run.observation.weight[step]
            offset += self._gain(step, q(), weight)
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

    def _effect_on(self, step: int, reference: bool, cell: Ints, after: Ints) -> Effect:
        if self.moves is None:
            return effect(self.run, self.mass, range(step, step + 1), cell, after)
        shared = self._shared_effect
        move = shared.move[self.moves.places[reference][step]]
        if step == len(self.mass) - 1:
            move[:] = 0.0
        return Effect(shared.slope.copy(), shared.offset.copy(), move)

    @cached_property
    def _shared_effect(self) -> Effect:
        assert self.moves is not None
        return effect(self.run, self.mass, range(len(self.mass)), self.moves.cell, self.moves.after)
