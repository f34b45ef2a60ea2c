"""The covariance of the tabular estimates, Σ z zᵀ over episodes' influences z [P + 1]."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array

from perp_ope.core.arrays import Floats, ratio, total
from perp_ope.core.counts import Counts
from perp_ope.estimators.tabular.episode_sums import episode_covariance
from perp_ope.estimators.tabular.influence import Influence, Terms
from perp_ope.inference.cluster_covariance import ClusterCovariance

_ROUNDING = 1e-14


def covariance(influence: Influence) -> ClusterCovariance:
    """Sum by episode or cluster for logs that came as rows, and by the Markov property else."""
    sample = influence.fitted.sample
    has_rows = {False: sample.logging_rows}
    if sample.reference is not None:
        has_rows[True] = sample.reference_rows
    width = influence.parts.shape[1]
    parts = [
        markov_covariance(
            influence.log(log), partial(influence.terms, reference=log), width, reference=log
        )
        for log, rows in has_rows.items()
        if not rows
    ]
    if sample.source is not None:
        logs = [log for log, rows in has_rows.items() if rows]
        parts.append(episode_covariance(sample.source, influence, logs))
    return reduce(add, parts)


def markov_covariance(
    log: Counts, terms: Callable[[int], Terms], width: int, *, reference: bool
) -> ClusterCovariance:
    """Σ z zᵀ over episodes, as it would be if the log were a Markov chain with these counts.

    With G_h(s) the mean influence of the rest of an episode, z is G_0(s_0) plus the increments
    f + G_{h+1}(s') − G_h(s), which are then uncorrelated.
    """
    states = log.shape.states
    gram, rest = np.zeros((width, width)), np.zeros((states, width))
    for step in reversed(range(log.shape.horizon)):
        entries, (fixed, slope, cell) = log.at(step), terms(step)
        mean = entries.reward_sum / entries.count
        fixed += mean[:, None] * slope[cell]
        followed = entries.next_state >= 0
        fixed[followed] += rest[entries.next_state[followed]]
        share = (
            entries.count * ratio(1.0, total(entries.state, entries.count, states))[entries.state]
        )
        average = csr_array((share, (entries.state, np.arange(len(share)))), (states, len(share)))
        rest = np.asarray(average @ fixed)
        # Rewards far from 0 lose their scatter to rounding, so as much as it could hide is added.
        scatter = entries.reward_sq_sum * (1 + _ROUNDING) - mean * entries.reward_sum
        widest = entries.count * (entries.reward_max - entries.reward_min) ** 2 / 4
        scatter = np.clip(scatter, 0.0, widest)
        gram += _weighted_gram(fixed - rest[entries.state], entries.count)
        gram += _weighted_gram(slope, total(cell, scatter, len(slope)))
    episodes = np.array([not reference, reference]) * float(log.episodes)
    return ClusterCovariance(gram + _weighted_gram(rest, log.starts), episodes, episodes)


def _weighted_gram(rows: Floats, weight: Floats) -> Floats:
    scaled = rows * np.sqrt(weight)[:, None]
    return scaled.T @ scaled
