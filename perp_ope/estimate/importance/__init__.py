"""Importance sampling: `pdis`, `wpdis` and cross-fitted `dr`, from the logging log's episodes.

None of them assumes that the state holds all that matters, which makes them the cross-check.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from perp_ope.errors import InputError
from perp_ope.estimate.estimate import Estimate, Unseen
from perp_ope.estimate.importance.estimators import DoublyRobust, pdis, wpdis
from perp_ope.estimate.importance.folds import Fingerprinted, Folds
from perp_ope.estimate.importance.frequencies import Frequencies
from perp_ope.estimate.importance.influence import (
    Baseline,
    Fold,
    Reliance,
    Sums,
    covariance,
    summed,
)
from perp_ope.estimate.importance.overlap import uncovered
from perp_ope.estimate.importance.totals import Totals
from perp_ope.estimate.importance.weights import Weights
from perp_ope.estimate.observed import Observation
from perp_ope.estimate.units import Squares
from perp_ope.mdp.arrays import Flags, Floats
from perp_ope.mdp.episodes import EpisodeSource, Sample
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.returns import ReturnBounds

_NONE_SEEN = 3 / 1.96
"""Where no such episode came, as many as 3 could be due at 95%. A standard error covers 1.96."""


@dataclass(frozen=True, eq=False)
class Weighted:
    """An importance-sampling estimate, and the health of each policy's weights: [P]."""

    estimate: Estimate
    effective_sample_size: Floats
    max_weight: Floats
    usable: Flags
    estimated_propensities: bool


def importance(
    sample: Sample,
    policies: Policies,
    *,
    estimators: Sequence[str],
    reference: int | None,
    stationary: bool,
    discount: float,
    bounds: ReturnBounds,
    borrowed: Flags | None = None,
) -> dict[str, Weighted]:
    """Each of `estimators`, for all policies. Without a `reference`, differences are from V̄.

    `borrowed` [H, S, P] says where a policy plays the action frequencies of `sample.baseline`.
    """
    source = sample.source
    if source is None or not sample.logging_rows:
        raise InputError(
            f"The {estimators[0]} estimator weighs whole episodes, and the log was given as "
            "counts, which hold none. Give the log's rows, or use the default estimator."
        )
    if borrowed is not None and not borrowed.any():
        borrowed = None
    weights = Weights(
        sample.logging,
        policies,
        None if sample.propensities else Frequencies.of(sample.logging),
        borrowed if sample.reference is None else None,
    )
    totals = Totals.of(source, weights, uncovered(source, weights))
    fall_back = []
    if borrowed is not None and sample.reference is not None:
        usual = Frequencies.of(sample.reference, by_step=not stationary)
        fall_back.append(Reliance(usual, True, borrowed))
    base: int | Baseline | None = reference
    if base is None:
        log = sample.baseline
        base = Baseline(log, sample.reference is not None, Observation.of(log), discount)

    results = {}
    for name in estimators:
        episodes: EpisodeSource = source
        if name == "dr":
            # DR's error does not depend, to first order, on the error in estimated propensities.
            episodes, relied = Fingerprinted(source, sample.logging.shape), fall_back
            folds = _cross_fit(episodes, weights, stationary, discount)
            sums = summed(episodes, weights, folds, relied)
            value = sums.parts.sum(axis=0)
        else:
            value, terms = {"pdis": pdis, "wpdis": wpdis}[name](totals, discount)
            folds, relied = [Fold(terms)], fall_back + _on_propensities(weights)
            sums = summed(source, weights, folds, relied) if relied else Sums(terms.parts(totals))
        squares = covariance(sample, episodes, weights, folds, relied, sums, base)
        results[name] = Weighted(
            _estimate(value, squares, totals, weights, base, bounds),
            totals.effective_sample_size,
            totals.largest.max(axis=0),
            totals.usable,
            estimated_propensities=not sample.propensities,
        )
    return results


def _cross_fit(
    source: Fingerprinted, weights: Weights, stationary: bool, discount: float
) -> list[Fold]:
    folds = Folds.draw(source)
    return [
        Fold(
            DoublyRobust.of(other, weights, stationary=stationary, discount=discount),
            partial(folds.share, fold),
        )
        for fold, other in enumerate(reversed(folds.counts(source)))
    ]


def _on_propensities(weights: Weights) -> list[Reliance]:
    if weights.estimated is None:
        return []
    if weights.as_logged is None:
        power = np.broadcast_to(np.int8(-1), weights.policies.choice.shape)
    else:
        power = weights.as_logged - np.int8(1)
    return [Reliance(weights.estimated, False, power)]


def _estimate(
    value: Floats,
    squares: Squares,
    totals: Totals,
    weights: Weights,
    base: int | Baseline,
    bounds: ReturnBounds,
) -> Estimate:
    """Add the guard, and the widening for traffic that the logging policy never sends.

    The guard is one pseudo-episode, which has at each step the largest weight seen so far, and
    the most surprising reward. Where no episode with weight is left, it outlasts them by a step,
    and so gains one more ratio, of the size of the first step's.
    """
    heaviest = np.maximum.accumulate(totals.largest * weights.observation.weight[:, None])
    heaviest *= np.where(totals.running > 0, 1.0, _NONE_SEEN * np.maximum(totals.largest[0], 1.0))
    jump = -np.diff(bounds.span) @ heaviest
    room = np.maximum(bounds.high, 0.0) - np.minimum(bounds.low, 0.0)
    unknown = room[:-1] @ totals.lost
    if isinstance(base, Baseline):
        own = base.parts.sum(), bounds.span[0] * base.observation.weight[0], 0.0
    else:
        own = value[base], jump[base], unknown[base]
    guard = np.append(jump, own[1]) ** 2
    gaps = np.maximum(guard[:, None], guard) * ~np.eye(len(guard), dtype=bool)
    widening = np.append(unknown + own[2], own[2])
    return Estimate(
        point=np.append(value - own[0], own[0]),
        covariance=squares.gram,
        freedom=np.full(len(guard), squares.freedom),
        guard=Unseen(gaps, gaps),
        value_guard=Unseen(guard, guard),
        below=widening,
        above=widening,
        unsupported=np.minimum(totals.lost.sum(axis=0), 1.0),
    )
