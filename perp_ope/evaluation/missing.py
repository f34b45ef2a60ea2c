"""What rewards that were not recorded add to an estimate's uncertainty, beyond its variance."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np

from perp_ope.core.arrays import Floats, ratio, total
from perp_ope.core.counts import cell_of
from perp_ope.core.labels import Space
from perp_ope.data.logs.reweighting import Recorded
from perp_ope.errors import InputError, mention
from perp_ope.estimators.task import Task
from perp_ope.inference.estimate import Estimate, PseudoOutcomes
from perp_ope.mdp.fit import fit
from perp_ope.mdp.model import Model
from perp_ope.mdp.passes import forward
from perp_ope.notices import Notice

E = TypeVar("E", bound=Estimate)


def widened(estimate: E, task: Task, recorded: Recorded) -> E:
    """Give a cell with no recorded reward its extremes, and guard those that have few.

    As in `small_sample`, every cell's shortfall is made up, and a leap of range / n is allowed for
    once. Both count only as far as n recorded rewards need more than the cell's N rows were given.
    """
    counts, options = task.sample.pooled, task.options
    least, most = options.reward_range or (counts.reward_min.min(), counts.reward_max.max())
    # A cell of one log stands for that of the other, so the thinner of the two counts.
    cells, place = np.unique(recorded.keys % np.prod(counts.shape), return_inverse=True)
    blank = total(place, 1.0 * (recorded.seen == 0), len(cells)) > 0
    leaps, thinness, bessel = excess = np.zeros((3, len(cells)))
    more_than_rows = _allowances(np.maximum(recorded.seen, 1.0)) - _allowances(recorded.rows)
    for most_in_cell, figure in zip(excess, more_than_rows * (recorded.seen > 0), strict=True):
        np.maximum.at(most_in_cell, place, figure)
    fitted = fit(counts, stationary=options.stationary, discount=options.discount)
    model, width = fitted.model, len(task.candidates.policies)
    (below, above, leap, value_leap), gram = np.zeros((4, width)), np.zeros((width, width))
    for step, flow in _flows(model, task):
        layer, own = model.layers[step], slice(model.layers[step].listed)
        layers = np.full(layer.listed, 0 if recorded.pooled else step)
        cell = np.searchsorted(
            cells, cell_of(counts.shape, layers, layer.state[own], layer.action[own])
        )
        seen, jump = fitted.evidence[step], (most - least) ** 2 * leaps[cell, None]
        scatter = ratio(seen.reward_variance[own], seen.rows[own]) * bessel[cell]
        shortfall = flow * np.sqrt(scatter + (most - least) ** 2 * thinness[cell])[:, None]
        gram += shortfall.T @ shortfall
        value_leap = np.maximum(value_leap, (jump * flow**2).max(axis=0, initial=0.0))
        flow[:, :-1] -= flow[:, -1:]
        leap[:-1] = np.maximum(leap, (jump * flow**2).max(axis=0, initial=0.0))[:-1]
        fall, rise = (blank[cell] * np.abs(end - layer.reward[own]) for end in (least, most))
        more, less = np.maximum(flow, 0.0), np.maximum(-flow, 0.0)
        below, above = below + fall @ more + rise @ less, above + rise @ more + fall @ less
    values = np.diag(gram)
    gaps = np.maximum(values[:, None] + values - 2 * gram, 0.0)
    paired = np.maximum.outer(leap, leap) * ~task.candidates.identical
    return replace(
        estimate,
        guard=_added(estimate.guard, gaps, paired),
        value_guard=_added(estimate.value_guard, values, value_leap),
        below=estimate.below + below,
        above=estimate.above + above,
    )


def _flows(model: Model, task: Task) -> Iterator[tuple[int, Floats]]:
    """Each layer's discounted traffic by listed cell. A stationary model's acts at all steps."""
    flows = (
        (step, flow[: model.layers[step].listed] * model.discount**step)
        for step, _, flow in forward(model, task.candidates.policies)
    )
    return iter([(0, reduce(add, (f for _, f in flows)))]) if task.options.stationary else flows


def check_recorded(recorded: Recorded, space: Space) -> None:
    """For policies over rows, whose use of a cell is not known: each needs rewards of its own."""
    if (thin := recorded.seen < np.minimum(recorded.rows, 2)).any():
        _, state, action = np.unravel_index(
            recorded.keys[thin][0] % np.prod(recorded.shape), recorded.shape
        )
        raise InputError(
            f"With {mention('missing_rewards', 'skip')}, fewer than two rewards were recorded for "
            f"the action {space.actions[action]!r} in {space.describe(int(state))}, so none can "
            "stand in for the rest. Use fewer states, or rules over states without features."
        )


def _allowances(n: Floats) -> Floats:
    """For n rewards: a leap and a thin cell's shortfall in squared ranges, and Bessel's share."""
    return np.array([n**-2.0, (n * (1 + n**2)) ** -2.0, 1 / np.maximum(n - 1, 1.0)])


def _added(guard: PseudoOutcomes, shortfall: Floats, leap: Floats) -> PseudoOutcomes:
    return PseudoOutcomes(guard.total + shortfall + leap, guard.largest + leap)


def notices(
    recorded: Recorded, actions: tuple[str, ...], metric: str | None = None
) -> Iterator[Notice]:
    """How many rewards, or values of a metric, were missing, and what was assumed of them."""
    action = recorded.keys % recorded.shape.actions
    rows, seen = (total(action, x, recorded.shape.actions) for x in (recorded.rows, recorded.seen))
    if missing := round((rows - seen).sum()):
        shares = 1 - seen / np.maximum(rows, 1)
        worst = np.argsort(-shares, kind="stable")[:3]
        listed = ", ".join(f"{shares[a]:.1%} under {actions[a]}" for a in worst if rows[a])
        empty = " Where a cell has none, the intervals allow for any." * (not recorded.seen.all())
        kind = "rewards" if metric is None else f"values of {metric!r}"
        yield Notice(
            "rewards_missing",
            f"{missing:,} of {rows.sum():,.0f} {kind} were not recorded ({listed}). Those of "
            "the same state and action stand in for them, which is wrong if a value's size "
            f"decided whether it was recorded.{empty}",
        )
