"""The end of an epoch: drop the candidates that trail by more than 8 ε_ℓ, and say what is known."""

import numpy as np

from perp_ope.adaptive.strategies.base import Standing
from perp_ope.core.arrays import Floats

_ERROR = 4
"""Each D̂ is within this many ε_ℓ of the truth."""


def opening(policies: int, reference: int, span: float) -> Standing:
    """What is known before any epoch ends: only that two values differ by at most `span`."""
    unknown = np.where(np.arange(policies) == reference, 0.0, np.nan)
    return Standing(
        best=reference,
        contenders=np.ones(policies, dtype=bool),
        finished=policies == 1,
        regret_bound=span if policies > 1 else 0.0,
        difference=unknown,
        radius=unknown,
    )


def eliminate(
    before: Standing, estimate: Floats, reference: int, epsilon: float, *, last: bool, span: float
) -> Standing:
    """The standing after an epoch, from each contender's D̂ against contender `reference`.

    `epsilon` is ε_ℓ in the rewards' units. The differences that are reported are against the
    experiment's own reference, which may be gone by now. So they are chained through the
    contender whose difference is best known.
    """
    active = np.flatnonzero(before.contenders)
    error = np.where(np.arange(len(active)) == reference, 0.0, _ERROR * epsilon)
    leader = int(estimate.argmax())
    behind = estimate[leader] - estimate
    survives = behind <= 2 * _ERROR * epsilon
    rivals = survives & (np.arange(len(active)) != leader)
    regret = (error + error[leader] - behind)[rivals].max(initial=0.0)

    contenders = before.contenders.copy()
    difference, radius = before.difference.copy(), before.radius.copy()
    anchor = int(np.nanargmin(radius[active]))
    contenders[active] = survives
    difference[active] = difference[active[anchor]] + (estimate - estimate[anchor])
    link = np.where(np.arange(len(active)) == anchor, 0.0, error + error[anchor])
    radius[active] = radius[active[anchor]] + link
    return Standing(
        best=int(active[leader]),
        contenders=contenders,
        finished=last or not rivals.any(),
        regret_bound=min(float(regret), span),
        difference=difference,
        radius=radius,
    )
