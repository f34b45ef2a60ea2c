"""The variance of each gap's score as a function of the shares, in the fitted model.

A node is a state together with each policy's likelihood L of the actions so far. There the mixture
has the chance α·L, so against the leader b

    variance_k(α) = Σ_nodes mass · E[(L_k δ_k − L_b δ_b)²] / (α·L).

A forward pass lists the nodes, and thins them evenly where they grow too many. Only the shares and
the weights rest on this, so a wrong model costs episodes and never validity.
"""

from dataclasses import dataclass

import numpy as np

from perp_ope.core.arrays import Floats, Ints, group, ratio, total
from perp_ope.core.counts import CUT_OFF, Counts
from perp_ope.estimators.mixture.values import ValueTables, cell_sums
from perp_ope.mdp.policies import Policies

_NODES = 600
_PRIOR_ROWS = 2.0
"""A cell's variance gains that of its whole step, with the weight of so many rows."""


@dataclass(frozen=True, eq=False)
class VarianceCurve:
    """variance(α) = costs @ (1 / (likelihoods @ α)), for P policies and G kinds of node."""

    costs: Floats
    """[P, G]."""
    likelihoods: Floats
    """[G, P]."""


def variance_curve(
    layers: list[Counts],
    starts: Floats,
    policies: Policies,
    values: ValueTables,
    leader: int,
    *,
    discount: float,
    span: Floats,
) -> VarianceCurve:
    """From each step's counts, and the chance [S] of starting in each state."""
    width, (_, states, actions) = len(policies), layers[0].shape
    state = np.flatnonzero(starts)
    mass, likelihood = starts[state], np.ones((len(state), width))
    lead = values.v[0][state] - values.v[0][state, leader, None]
    costs, kinds = [(mass @ (lead - mass @ lead) ** 2)[None]], [np.ones((1, width))]
    for step, layer in enumerate(layers):
        if not len(state):
            break
        played = policies.mixtures[policies.choice[step][state]] * likelihood[:, :, None]
        share = played.mean(axis=1)
        node, action = np.nonzero(share)
        kept, mass = _thinned(mass[node] * share[node, action], 4 * _NODES)
        node, action = node[kept], action[kept]
        likelihood = played[node, :, action] / share[node, action, None]
        cell = state[node] * actions + action
        rows, own, joint, doubt = _moments(layer, values, step, leader, discount, span[step])
        led = likelihood[:, leader, None]
        cost = likelihood**2 * own[cell] + led**2 * own[cell, leader, None]
        cost += (likelihood - led) ** 2 * doubt[cell, None] - 2 * likelihood * led * joint[cell]
        distinct, kind = _kinds(likelihood)
        costs.append(_summed(kind, cost.clip(0.0) * mass[:, None], len(distinct)))
        kinds.append(distinct)

        onward = layer.select(layer.next_state >= 0)
        cells = onward.state * np.intp(actions) + onward.action
        first, last = np.searchsorted(cells, cell), np.searchsorted(cells, cell, side="right")
        node = np.repeat(np.arange(len(cell)), last - first)
        entry = np.arange(len(node)) + (last - np.cumsum(last - first))[node]
        keys, place = group(kind[node] * states + onward.next_state[entry], len(distinct) * states)
        flow = mass[node] * onward.count[entry] / rows[cell[node]]
        kept, mass = _thinned(total(place, flow, len(keys)), _NODES)
        likelihood, state = distinct[keys[kept] // states], keys[kept] % states
    distinct, kind = _kinds(np.vstack(kinds))
    return VarianceCurve(_summed(kind, np.vstack(costs), len(distinct)).T, distinct)


def _moments(
    layer: Counts, values: ValueTables, step: int, leader: int, discount: float, span: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each cell's rows [C], E δ_k² and E δ_k δ_b [C, P], and what its few rows may hide [C]."""
    count, mean = layer.count[:, None], ratio(layer.reward_sum, layer.count)[:, None]
    noise = (layer.reward_sq_sum[:, None] - count * mean**2).clip(0.0) * discount ** (2 * step)
    target = discount**step * mean + values.v[step + 1][layer.next_state]
    surprise = target - values.q[step][layer.state, layer.action]
    rows = cell_sums(layer, count)
    own, joint = (
        ratio(cell_sums(layer, noise + count * surprise * other), rows)
        for other in (surprise, surprise[:, leader, None])
    )
    usual = span**2 / 4
    if len(layer):
        spread = (target[:, leader] - values.v[step][CUT_OFF, leader]) ** 2
        usual = (noise.sum() + layer.count @ spread) / layer.count.sum()
    return rows[:, 0], own, joint, usual * _PRIOR_ROWS / (rows[:, 0] + _PRIOR_ROWS)


def _kinds(likelihood: Floats) -> tuple[Floats, Ints]:
    """The distinct rows, told apart by a fingerprint, and each row's place among them."""
    marks = (likelihood * np.sin(np.arange(1.0, likelihood.shape[1] + 1) ** 2)).sum(axis=1)
    _, first, kind = np.unique(marks, return_index=True, return_inverse=True)
    return likelihood[first], kind


def _summed(kind: Ints, rows: Floats, kinds: int) -> Floats:
    width = rows.shape[1]
    place = kind[:, None] * width + np.arange(width)
    return total(place.ravel(), rows.ravel(), kinds * width).reshape(kinds, width)


def _thinned(mass: Floats, most: int) -> tuple[Ints, Floats]:
    """Systematic resampling, by the root of the mass so that rare nodes keep a voice."""
    if len(mass) <= most:
        return np.arange(len(mass)), mass
    due = np.sqrt(mass) * (most / np.sqrt(mass).sum())
    times = np.diff(np.floor(np.cumsum(due) + 0.5), prepend=0.0)
    kept = np.flatnonzero(times)
    return kept, mass[kept] / np.minimum(due[kept], 1.0)
