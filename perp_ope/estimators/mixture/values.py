"""Fitted Q evaluation with shrinkage, as a control variate: it need not be right, only close.

A cell's value is its step's mean, plus an effect of the state, of the action and of the cell
itself, each shrunk by its own rows. So thin cells and new states still get a sensible value.
"""

from dataclasses import dataclass, replace

import numpy as np

from perp_ope.core.arrays import Floats
from perp_ope.core.counts import CUT_OFF, ENDED, Counts
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.returns import ReturnBounds

_PRIOR_ROWS = 2.0
"""Each effect is shrunk as if so many more rows had shown none."""


@dataclass(frozen=True, eq=False)
class ValueTables:
    """Q̂ [H, S, A, P] and V̂ = Σ_a π Q̂ [H + 1, S + 2, P], discounted to the episode's start.

    V̂ takes any `next_state` as its index: it is 0 at `ENDED`, and the step's mean at `CUT_OFF`.
    """

    q: Floats
    v: Floats

    def select(self, policies: list[int]) -> "ValueTables":
        """Those of some policies."""
        return ValueTables(self.q.take(policies, axis=3), self.v.take(policies, axis=2))


def fit_values(
    counts: Counts,
    policies: Policies,
    *,
    discount: float = 1.0,
    stationary: bool = False,
    bounds: ReturnBounds | None = None,
) -> ValueTables:
    """Values stay within the `bounds`. A step with no rows gets their middle, or else 0."""
    (horizon, states, actions), width = counts.shape, len(policies)
    q, v = np.zeros((*counts.shape, width)), np.zeros((horizon + 1, states + 2, width))
    for step, layer in reversed(list(enumerate(by_step(counts, stationary)))):
        if len(layer):
            earned = v[step + 1][layer.next_state] * layer.count[:, None]
            earned += discount**step * layer.reward_sum[:, None]
            rows = cell_sums(layer, layer.count[:, None]).reshape(states, actions, 1)
            left = cell_sums(layer, earned).reshape(states, actions, width)
            v[step, CUT_OFF] = left.sum(axis=(0, 1)) / rows.sum()
            q[step] = v[step, CUT_OFF]
            for others in ((1,), (0,), ()):
                unexplained = (left - rows * q[step]).sum(axis=others, keepdims=True)
                q[step] += unexplained / (rows.sum(axis=others, keepdims=True) + _PRIOR_ROWS)
        elif bounds is not None:
            q[step] = v[step, CUT_OFF] = (bounds.low[step] + bounds.high[step]) / 2
        if bounds is not None:
            q[step] = q[step].clip(bounds.low[step], bounds.high[step])
        played = policies.mixtures[policies.choice[step]]
        v[step, :states] = np.einsum("spa,sap->sp", played, q[step])
    return ValueTables(q, v)


def by_step(counts: Counts, stationary: bool) -> list[Counts]:
    """The entries that speak of each step, without those that were cut off."""
    horizon, whole = counts.shape.horizon, counts.select(counts.next_state != CUT_OFF)
    if not stationary:
        return [whole.at(step) for step in range(horizon)]
    early = whole.select(whole.step < horizon - 1)
    last = replace(whole, next_state=np.full_like(whole.step, ENDED))
    early, last = (Counts.merge([replace(part, step=0 * part.step)]) for part in (early, last))
    return [*[early] * (horizon - 1), last]


def cell_sums(layer: Counts, figures: Floats) -> Floats:
    """Sum the figures [entries, K] of one step's entries over each cell: [S × A, K]."""
    _, states, actions = layer.shape
    cell = layer.state * np.intp(actions) + layer.action
    sums = np.zeros((states * actions, figures.shape[1]))
    if len(cell):
        first = np.append(0, np.flatnonzero(cell[1:] != cell[:-1]) + 1)
        sums[cell[first]] = np.add.reduceat(figures, first)
    return sums
