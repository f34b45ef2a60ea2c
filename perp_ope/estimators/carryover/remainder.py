"""An allowance for the bias that a first-order correction leaves.

Full importance weights W_t = Π_{h≤t} π/μ̂ leave none, so the gap to doubly robust measures it:

    gap = mean over episodes of Σ_t (W_t − w_t (1 + G_t)) δ_t

That gap is noisy, and on long episodes says nothing. So the remainder is taken to be normal about
0, with a spread in proportion to the correction, and the gap updates that. Its mean square is then
added to the variance. With enough data that is the gap squared, whatever the correction.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from perp_ope.core.arrays import Floats, ratio, total
from perp_ope.core.episodes import Episodes
from perp_ope.estimators.carryover.correction import Correction
from perp_ope.estimators.carryover.scores import CarryScores, LoggedRows, beside_reference_log
from perp_ope.estimators.importance.weights import HEAVIEST
from perp_ope.inference.cluster_covariance import cluster_covariance

_Gaps = Callable[[LoggedRows], tuple[Floats, Floats]]

_PRIOR_SHARE = 0.25
"""The remainder's standard deviation before the gap is seen, as a share of the correction."""
_CLEAR = 3.0
"""A gap of more standard errors than this is believed, however small the correction."""


def squared_remainders(correction: Correction) -> Floats:
    """For the gap between each two columns, and a last that is known to be 0: [P + 2, P + 2]."""
    scores, source = correction.scores, correction.fitted.sample.source
    assert source is not None
    log, width = scores.log, len(scores.share)
    usual = scores.share - scores.excess * scores.censoring.weight[log.step]
    action_ratio = ratio(scores.share, usual)
    gaps = partial(_gaps, scores, action_ratio, correction.lags)
    sums = np.sum(source.map(partial(_sums, scores, gaps)), axis=0)
    gram = cluster_covariance(source, partial(_by_episode, scores, gaps), width).gram

    # Weights that have collapsed show no variance, but then their mean falls short.
    visits = np.array([total(log.step, log.count * row, len(sums) - 1) for row in scores.share])
    lost = np.append(np.abs(sums[1:] - visits.T).max(axis=0), 0.0)
    size, gap = (
        np.subtract.outer(x, x) for x in np.pad([correction.size, sums[0]], ((0, 0), (0, 1)))
    )
    gram = np.pad(gram, (0, 1))
    noise = np.maximum(np.diag(gram)[:, None] + np.diag(gram) - 2 * gram, 0.0)
    noise += (np.maximum.outer(lost, lost) * size) ** 2

    prior = (_PRIOR_SHARE * size) ** 2 + np.maximum(gap**2 - _CLEAR**2 * noise, 0.0)
    trust = ratio(prior, prior + noise)
    squares: Floats = (trust * gap) ** 2 + trust * noise
    return squares


def _gaps(
    scores: CarryScores, action_ratio: Floats, lags: int, rows: LoggedRows
) -> tuple[Floats, Floats]:
    """Each row's part of the gap, and of its step's mean W: [P + 1, rows]."""
    full, batch = rows.of(action_ratio), rows.batch
    row, ends = batch.offsets[:-1], batch.offsets[1:]
    while (going := row + 1 < ends).any():
        row, ends = row[going] + 1, ends[going]
        full[:, row] = np.minimum(full[:, row] * full[:, row - 1], HEAVIEST)
    full *= scores.censoring.weight[batch.step]
    marginal = rows.of(scores.share) * (1 + scores.earlier(rows, lags))
    return (full - marginal) * scores.temporal_differences(rows), full


def _sums(scores: CarryScores, gaps: _Gaps, batches: Iterator[Episodes]) -> Floats:
    """The gap, and then each step's mean W: [1 + H, P + 1]."""
    sums = np.zeros((1 + scores.log.shape.horizon, len(scores.share)))
    for rows in scores.pieces(batches):
        gap, full = map(rows.weighted, gaps(rows))
        sums[0] += gap.sum(axis=1)
        sums[1:] += np.transpose([total(rows.batch.step, row, len(sums) - 1) for row in full])
    return sums


def _by_episode(scores: CarryScores, gaps: _Gaps, batch: Episodes) -> Floats:
    parts = (rows.by_episode(gaps(rows)[0]) for rows in scores.pieces([batch]))
    return beside_reference_log(batch, parts, len(scores.share))
