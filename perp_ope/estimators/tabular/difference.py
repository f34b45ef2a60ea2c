"""The difference estimator D̂ (Narang, Wagenmaker, Ratliff and Jamieson, 2024, section 4.2)."""

from collections.abc import Iterable

import numpy as np

from perp_ope.core.arrays import Floats
from perp_ope.mdp.model import Model


def difference(model: Model, policies: Iterable[tuple[Floats, Floats]], visits: Floats) -> Floats:
    """The difference estimator of V^π − V^π̄, for P policies π at once: [P].

        u_h = π_h δ̂_h + (π_h − π̄_h) ŵ_h      δ̂_{h+1} = P̂_h u_h      D̂ = Σ_h γ^h ⟨r̂_h, u_h⟩

    δ̂_h [S, P] is how far π's state visits differ from π̄'s, and u_h [C, P] the same for the C
    state-action cells. Steps count from 0 here and from 1 in the paper, and δ̂_0 = 0.

    Args:
        model: r̂_h [C], P̂_h [C, S] and γ.
        policies: For each step, π_h [C, P] and π̄_h [C, P or 1]: a cell's chance given its state.
        visits: ŵ [H, S], the reference's chance of being in each state at each step.
    """
    delta, gain = np.zeros((model.shape.states, 1)), np.zeros(1)
    for h, (layer, (target, reference)) in enumerate(zip(model.layers, policies, strict=True)):
        u = target * delta[layer.state] + (target - reference) * visits[h, layer.state, None]
        gain = gain + model.discount**h * np.einsum("c,cp->p", layer.reward, u)
        delta = layer.advance(u)
    return gain
