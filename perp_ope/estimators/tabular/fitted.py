"""A tabular estimator fitted to a sample: the model, ŵ, and the two passes through them.

By the performance difference lemma, D̂ is also Σ_h ⟨ŵ_h, Â_h⟩, with Â_h = (π_h − π̄_h) Q̂^π_h. So
the backward pass says where D̂ comes from, and the forward pass gives the weights u that its
variance needs. Arrays have P + 1 columns: the policies, then the reference. Steps count from 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from perp_ope.core.arrays import Floats, ratio, total
from perp_ope.core.episodes import Sample
from perp_ope.estimators.tabular.difference import difference
from perp_ope.mdp.censoring import CensoringWeights
from perp_ope.mdp.fit import Fit, find_cells, fit
from perp_ope.mdp.model import Model
from perp_ope.mdp.passes import (
    Departure,
    Occupancy,
    action_values,
    forward,
    state_values,
)
from perp_ope.policies.candidates import Candidates
from perp_ope.tuning import TUNING

Method = Literal["difference", "paper", "model"]
"""Under `paper` the model is fitted to the behaviour policy's log alone, and else to both."""


@dataclass(frozen=True, eq=False)
class FittedEstimator:
    """One estimator on one sample: the fitted model, and the backward pass through it."""

    method: Method
    sample: Sample
    candidates: Candidates
    fit: Fit
    censoring: CensoringWeights | None
    """The weights behind ŵ where it is counted in a log. None where it comes from the model."""
    value: Floats
    """V̂: [H + 1, S, P + 1]."""

    @classmethod
    def of(
        cls,
        sample: Sample,
        candidates: Candidates,
        method: Method,
        *,
        stationary: bool = False,
        discount: float = 1.0,
    ) -> "FittedEstimator":
        """Fit the model that `method` calls for."""
        fitted = fit(
            sample.logging if method == "paper" else sample.pooled,
            stationary=stationary,
            discount=discount,
            fill="uniform" if method == "paper" else "pooled",
        )
        never_played = sample.reference is None and candidates.falls_back is None
        counted = method != "model" and not never_played
        censoring = CensoringWeights.of(sample.baseline) if counted else None
        value = state_values(fitted.model, candidates.policies)
        return cls(method, sample, candidates, fitted, censoring, value)

    @property
    def model(self) -> Model:
        """The fitted model."""
        return self.fit.model

    def blocks(self, rows: int) -> list[list[int]]:
        """Groups of columns, each ending in the reference, whose tables of `rows` fit the cache."""
        policies = len(self.candidates.policies) - 1
        groups = -(-policies // max(TUNING.policy_block // rows, TUNING.narrowest_block))
        return [[*group.tolist(), -1] for group in np.array_split(np.arange(policies), groups)]

    def select(self, columns: list[int]) -> "FittedEstimator":
        """For some of the columns, the last of which is the reference."""
        value = self.value.take(columns, axis=2)
        return replace(self, candidates=self.candidates.select(columns), value=value)

    @cached_property
    def visits(self) -> Floats:
        """ŵ, the reference's visits to each state: [H, S]."""
        if self.censoring is None:
            reference = self.candidates.policies.select([-1])
            return np.array([traffic.mass[:, 0] for traffic in forward(self.model, reference)])
        return self.sample.baseline.visits * self.censoring.weight[:, None]

    @property
    def departure(self) -> Departure | None:
        """What makes the forward pass give differences. None where it gives whole visits."""
        return None if self.censoring is None else self._departure

    def traffic(self, model: Model | None = None) -> Iterator[Occupancy]:
        """The forward pass, through the fitted model or another with the same cells."""
        return forward(model or self.model, self.candidates.policies, self.departure)

    def differences(self) -> Floats:
        """D̂: [P + 1]."""
        policies, layers = self.candidates.policies, self.model.layers
        played = (policies.at(step, layer) for step, layer in enumerate(layers))
        pairs = ((target, self._reference(step, target)) for step, target in enumerate(played))
        return difference(self.model, pairs, self.visits)

    def q(self, step: int) -> Floats:
        """Q̂_h: [C, P + 1]."""
        return action_values(self.model, step, self.value[step + 1])

    def advantage(self, step: int, q: Floats) -> Floats:
        """Â_h = V̂^π_h − π̄_h Q̂^π_h, and exactly 0 where a column does not depart: [S, P + 1]."""
        layer, policies = self.model.layers[step], self.candidates.policies
        usual = self._usual(step, policies.select([-1]).at(step, layer)[:, 0])
        gain = self.value[step] - (layer.by_state * usual) @ q
        return np.where(policies.choice[step] == policies.choice[step, :, -1:], 0.0, gain)

    @cached_property
    def reference_value(self) -> float:
        """V̄ where the reference's visits are counted, and else its value in the model."""
        if self.censoring is None:
            return float(self.model.start @ self.value[0, :, -1])
        return float(self.censoring.step_rewards(self.sample.baseline, self.model.discount).sum())

    def _usual(self, step: int, stated: Floats) -> Floats:
        """π̄_h [C]. Counted visits go with the very actions that were logged at that step."""
        if self.candidates.falls_back is None or self.censoring is None:
            return stated
        layer, log = self.model.layers[step], self.sample.baseline.at(step)
        played = total(find_cells(layer, log.state, log.action), log.count, len(layer.state))
        return ratio(played, (layer.by_state @ played)[layer.state])

    def _reference(self, step: int, played: Floats) -> Floats:
        """π̄_h beside each column of π_h. One that falls back on the log does not depart from it."""
        usual = self._usual(step, played[:, -1])[:, None]
        if self.candidates.falls_back is None:
            return usual
        return np.where(
            self.candidates.falls_back[step, self.model.layers[step].state], played, usual
        )

    def _departure(self, step: int, played: Floats) -> Floats:
        change = played - self._reference(step, played)
        change *= self.visits[step, self.model.layers[step].state, None]
        return change
