"""The difference estimator of the PERP paper (section 4.2), and its two relatives.

    u_h = π_h δ̂_h + (π_h − π̄_h) ŵ_h      δ̂_{h+1} = P̂_h u_h      D̂ = Σ_h γ^h ⟨r̂_h, u_h⟩

By the performance difference identity, D̂ is also Σ_h ⟨ŵ_h, Â_h⟩, with Â_h = (π_h − π̄_h) Q̂^π_h.
So the backward pass gives D̂ and where it comes from, and the forward pass the weights u that its
variance needs. Arrays have P + 1 columns: the policies, then the reference. Steps count from 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from perp_ope.estimate.candidates import Candidates
from perp_ope.estimate.observed import Observation
from perp_ope.mdp.arrays import Floats, ratio, total
from perp_ope.mdp.episodes import Sample
from perp_ope.mdp.fit import Fit, find_cells, fit
from perp_ope.mdp.model import Model
from perp_ope.mdp.passes import (
    Departure,
    Traffic,
    action_values,
    forward,
    state_values,
)

Method = Literal["difference", "paper", "model"]

_BLOCK = 3_000_000
_NARROWEST = 5


@dataclass(frozen=True, eq=False)
class Run:
    """One estimator on one sample: the fitted model, and the backward pass through it."""

    method: Method
    sample: Sample
    candidates: Candidates
    fit: Fit
    observation: Observation | None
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
    ) -> "Run":
        """Fit the model that `method` calls for."""
        fitted = fit(
            sample.logging if method == "paper" else sample.pooled,
            stationary=stationary,
            discount=discount,
            fill="uniform" if method == "paper" else "pooled",
        )
        never_played = sample.reference is None and candidates.borrowed is None
        counted = method != "model" and not never_played
        observation = Observation.of(sample.baseline) if counted else None
        value = state_values(fitted.model, candidates.policies)
        return cls(method, sample, candidates, fitted, observation, value)

    @property
    def model(self) -> Model:
        """The fitted model."""
        return self.fit.model

    def blocks(self, rows: int) -> list[list[int]]:
        """Groups of columns, each ending in the reference, whose tables of `rows` fit the cache."""
        policies = len(self.candidates.policies) - 1
        groups = -(-policies // max(_BLOCK // rows, _NARROWEST))
        return [[*group.tolist(), -1] for group in np.array_split(np.arange(policies), groups)]

    def select(self, columns: list[int]) -> "Run":
        """For some of the columns, the last of which is the reference."""
        value = self.value.take(columns, axis=2)
        return replace(self, candidates=self.candidates.select(columns), value=value)

    @cached_property
    def visits(self) -> Floats:
        """ŵ, the reference's visits to each state: [H, S]."""
        if self.observation is None:
            reference = self.candidates.policies.select([-1])
            return np.array([traffic.mass[:, 0] for traffic in forward(self.model, reference)])
        return self.sample.baseline.visits * self.observation.weight[:, None]

    @property
    def departure(self) -> Departure | None:
        """What makes the forward pass give differences. None where it gives whole visits."""
        return None if self.observation is None else self._departure

    def traffic(self, model: Model | None = None) -> Iterator[Traffic]:
        """The forward pass, through the fitted model or another with the same cells."""
        return forward(model or self.model, self.candidates.policies, self.departure)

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
        if self.observation is None:
            return float(self.model.start @ self.value[0, :, -1])
        return float(self.observation.step_rewards(self.sample.baseline, self.model.discount).sum())

    def _usual(self, step: int, stated: Floats) -> Floats:
        """π̄_h [C]. Counted visits go with the very actions that were logged at that step."""
        if self.candidates.borrowed is None or self.observation is None:
            return stated
        layer, log = self.model.layers[step], self.sample.baseline.at(step)
        played = total(find_cells(layer, log.state, log.action), log.count, len(layer.state))
        return ratio(played, (layer.by_state @ played)[layer.state])

    def _departure(self, step: int, played: Floats) -> Floats:
        state = self.model.layers[step].state
        change = played - self._usual(step, played[:, -1])[:, None]
        change *= self.visits[step, state, None]
        if self.candidates.borrowed is not None:
            np.putmask(change, self.candidates.borrowed[step, state], 0.0)
        return change
