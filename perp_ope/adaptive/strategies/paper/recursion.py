"""The masked recursion for δ̂, the difference between a candidate's visits and the reference's.

    φ_h = M_h ((π_h − π̄_h) ŵ_h + π_h δ̂_h)      δ̂_{h+1} = M_{h+1} P̂_h φ_h      D̂ = Σ_h γ^h ⟨r̂_h, φ_h⟩

M_h zeroes the states that Prune dropped at step h. It is applied once, when φ_h is formed, which
masks δ̂_h as well. An ended episode leaves the recursion and earns 0.
"""

from dataclasses import dataclass

import numpy as np

from perp_ope.core.arrays import Flags, Floats
from perp_ope.mdp.model import Model
from perp_ope.mdp.passes import route
from perp_ope.mdp.policies import Policies


@dataclass(frozen=True, eq=False)
class Recursion:
    """The recursion as it arrives at `step`, for P candidates of which `reference` is π̄."""

    reference: int
    visits: Floats
    """ŵ: [H, S]."""
    step: int
    delta: Floats
    """δ̂ before this step's mask: [S, P]."""
    difference: Floats
    """The earlier steps' part of D̂: [P]."""

    @classmethod
    def begin(cls, reference: int, visits: Floats, policies: int) -> "Recursion":
        """δ̂ is 0 at the first step: no policy affects where an episode starts."""
        return cls(reference, visits, 0, np.zeros((visits.shape[1], policies)), np.zeros(policies))

    def directions(self, model: Model, policies: Policies, kept: Flags) -> Floats:
        """φ for the `kept` states [S], in the order of a complete model's cells: [S × A, P]."""
        layer = model.layers[self.step]

        def departure(step: int, played: Floats) -> Floats:
            return (played - played[:, [self.reference]]) * self.visits[step, layer.state, None]

        flow = route(layer, self.step, policies.at(self.step, layer), self.delta, departure)
        return flow * kept[layer.state, None]

    def advance(self, model: Model, directions: Floats) -> "Recursion":
        """One step on, with that step's r̂ and P̂ from `model`."""
        layer = model.layers[self.step]
        earned = model.discount**self.step * layer.reward @ directions
        return Recursion(
            self.reference,
            self.visits,
            self.step + 1,
            layer.advance(directions),
            self.difference + earned,
        )
