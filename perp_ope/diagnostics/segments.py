"""Tests on segments: whether effects are heterogeneous, and whether the action moves a column."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from perp_ope.core.arrays import Floats, ratio, total
from perp_ope.core.counts import Counts, cell_of
from perp_ope.inference.intervals import Inference
from perp_ope.inference.sequential import always_valid_p

FALSE_ALARM = 0.005


def heterogeneity(segments: Sequence[Inference], policy: int, level: float) -> float | None:
    """The p-value of Cochran's Q, that a policy's difference is the same in all the segments.

    Each deviation is first lessened by what cells with no data could explain, and then turned from
    Student's scale to the normal's. None where fewer than two segments have an interval.
    """
    known = [
        (segment.estimate.point[policy], *spread)
        for segment in segments
        if (spread := segment.spread(policy))
    ]
    if len(known) < 2:
        return None
    centre, stderr, dof, slack = np.array(known).T
    mean = np.average(centre, weights=(stderr.min() / (stderr + slack)) ** 2)
    tails = stdtr(dof, -np.maximum(np.abs(centre - mean) - slack, 0.0) / stderr)
    squares = float(np.sum(ndtri(np.maximum(tails, 1e-300)) ** 2))
    if (progress := segments[0].progress) is not None:
        return always_valid_p(squares, len(known) - 1, level, progress)
    return float(chdtrc(len(known) - 1, squares))


def moved_by_action(segments: Sequence[Counts], arms: Floats | None, repeats: float) -> float:
    """The p-value that an episode's segment is unrelated to its actions, given step and state.

    Each segment's count of each action is set against its expectation (Mantel and Haenszel), at
    the first step and over the later ones. Those may depend on each other in any way, so their
    standard deviations add. Rows count as if they came in identical groups of `repeats`.

    Args:
        segments: Each one's part of the behaviour policy's log.
        arms: [segments, 2], the episodes in each log, if it was drawn which log they are in.
    """
    tests = []
    if arms is not None:
        share, size = arms[:, 1].sum() / arms.sum(), arms.sum(axis=1)
        variance = size * (1 - size / size.sum()) * share * (1 - share)
        tests.append(bennett(arms[:, 1] - share * size, variance, repeats))
    if len(segments) > 1:
        excess, variance = _excesses(segments)
        tests.append(bennett(excess[:, 0], variance[:, 0], repeats))
        steps = np.maximum(np.count_nonzero(variance[:, 1:], axis=1), 1)
        later = excess[:, 1:].sum(axis=1), np.sqrt(variance[:, 1:]).sum(axis=1) ** 2
        tests += [bennett(later[0] / steps, later[1] / steps**2, repeats)] * (excess.shape[1] > 1)
    return min(tests, default=1.0) * max(len(tests), 1)


def _excesses(segments: Sequence[Counts]) -> tuple[Floats, Floats]:
    """Rows beyond those expected, and their variance: each [segments, H, A]."""
    whole = Counts.merge(segments)
    horizon, _, actions = shape = whole.shape
    cells, cell = np.unique(
        cell_of(shape, whole.step, whole.state, whole.action), return_inverse=True
    )
    step, state, action = np.unravel_index(cells, shape)
    rows = whole.visits[step, state]
    chance, place = total(cell, whole.count, len(cells)) / rows, step * actions + action
    found = np.zeros((2, len(segments), horizon * actions))
    for segment, (excess, variance) in zip(segments, found.swapaxes(0, 1), strict=True):
        own = segment.visits[step, state]
        excess += total(
            segment.step * np.int64(actions) + segment.action, segment.count, len(excess)
        )
        excess -= total(place, own * chance, len(excess))
        spread = own * ratio(rows - own, np.maximum(rows - 1, 1.0)) * chance * (1 - chance)
        variance += total(place, np.maximum(spread, 0.0), len(excess))
    excess, variance = found.reshape(2, len(segments), horizon, actions)
    return excess, variance


def bennett(excess: Floats, variance: Floats, repeats: float) -> float:
    """Bennett's bound, which holds for the smallest counts too, with Bonferroni's over them all."""
    tested = variance > 1e-9
    size, variance = np.abs(excess[tested]), variance[tested]
    exponent = (variance + size) * np.log1p(size / variance) - size
    return float(2 * max(len(size), 1) * np.exp(-exponent.max(initial=0.0) / repeats))
