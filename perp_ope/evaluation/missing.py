"""What rewards that were not recorded add to an estimate's uncertainty, beyond its variance."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from perp_ope.core.arrays import ratio, total
from perp_ope.core.counts import cell_of
from perp_ope.data.logs.reweighting import Recorded
from perp_ope.estimators.task import Task
from perp_ope.inference.estimate import Estimate
from perp_ope.mdp.fit import fit
from perp_ope.mdp.passes import forward
from perp_ope.notices import Notice

E = TypeVar("E", bound=Estimate)


def widened(estimate: E, task: Task, recorded: Recorded) -> E:
    """Give a cell with no recorded reward its extremes, and one with few a pseudo-outcome.

    The pseudo-outcome moves the mean of n recorded rewards by range / n, and is counted only as far
    as that is more than the range / N that all the cell's rows were allowed.
    """
    counts, options = task.sample.pooled, task.options
    least, most = options.reward_range or (counts.reward_min.min(), counts.reward_max.max())
    # A cell of one log stands for that of the other, so the thinner of the two counts.
    cells, place = np.unique(recorded.keys % np.prod(counts.shape), return_inverse=True)
    blank = total(place, 1.0 * (recorded.seen == 0), len(cells)) > 0
    sway = np.zeros(len(cells))
    np.maximum.at(sway, place, ratio(1.0, recorded.seen**2) - recorded.rows**-2.0)
    model = fit(counts, stationary=options.stationary, discount=options.discount).model
    width = len(task.candidates.policies)
    (below, above), gram = np.zeros((2, width)), np.zeros((width, width))
    for step, _, flow in forward(model, task.candidates.policies):
        layer, own = model.layers[step], slice(model.layers[step].listed)
        layers = np.full(layer.listed, 0 if recorded.pooled else step)
        cell = np.searchsorted(
            cells, cell_of(counts.shape, layers, layer.state[own], layer.action[own])
        )
        flow = flow[own] * options.discount**step
        jump = flow * ((most - least) * np.sqrt(sway[cell]))[:, None]
        gram += jump.T @ jump
        flow[:, :-1] -= flow[:, -1:]
        fall, rise = (blank[cell] * np.abs(end - layer.reward[own]) for end in (least, most))
        more, less = np.maximum(flow, 0.0), np.maximum(-flow, 0.0)
        below, above = below + fall @ more + rise @ less, above + rise @ more + fall @ less
    values = np.diag(gram)
    gaps = np.maximum(values[:, None] + values - 2 * gram, 0.0)
    return replace(
        estimate,
        guard=estimate.guard._replace(total=estimate.guard.total + gaps),
        value_guard=estimate.value_guard._replace(total=estimate.value_guard.total + values),
        below=estimate.below + below,
        above=estimate.above + above,
    )


def notices(recorded: Recorded, actions: tuple[str, ...]) -> Iterator[Notice]:
    """How many rewards were missing, and what was assumed of them."""
    action = recorded.keys % recorded.shape.actions
    rows, seen = (total(action, x, recorded.shape.actions) for x in (recorded.rows, recorded.seen))
    if missing := round((rows - seen).sum()):
        shares = 1 - seen / np.maximum(rows, 1)
        worst = np.argsort(-shares, kind="stable")[:3]
        listed = ", ".join(f"{shares[a]:.1%} under {actions[a]}" for a in worst if rows[a])
        empty = " Where a cell has none, the intervals allow for any." * (not recorded.seen.all())
        yield Notice(
            "rewards_missing",
            f"{missing:,} of {rows.sum():,.0f} rewards were not recorded ({listed}). Those of the "
            "same state and action stand in for them, which is wrong if a reward's size decided "
            f"whether it was recorded.{empty}",
        )
