"""Variance shrinkage: what the design may know of each cell's spread.

If a cell whose rows happen to vary gets more rows, its luck is diluted while that of a quiet cell
stays. That biases each cell's mean by O(1/N). Over M cells the biases add up, and the standard
error grows only as √M. So until a cell has many more rows than there are cells, the design sees
the spread of similar cells in place of its own. The bounds always use its own.
"""

from dataclasses import replace

import numpy as np

from perp_ope.adaptive.strategies.practical.bounds import Gaps
from perp_ope.core.arrays import Floats, ratio, total

_SHARED = 0.1
"""What traffic that two policies share counts for, beside traffic that only one of them sends."""
_KINDS = np.array([-0.5, -0.1, -0.02, 0.02, 0.1, 0.5])
"""Edges for the difference in a cell's traffic, as a share of the larger side's."""


def shrunk(gaps: Gaps, mine: Floats, theirs: Floats, cells: int) -> Gaps:
    """`gaps` with shrunken variances and jumps, from each side's traffic in each term [M − 1, K].

    Terms are similar if they lie in one block of `cells` and the two sides share their traffic
    alike. Their spreads are taken to go with that traffic.
    """
    variance, jump, rows = gaps.variance[:-1], gaps.jump[:-1], gaps.rows[:-1]
    kind = np.searchsorted(_KINDS, ratio(mine - theirs, np.maximum(mine, theirs)))
    block = np.arange(len(rows))[:, None] // cells * mine.shape[1] + np.arange(mine.shape[1])
    group = block * (len(_KINDS) + 1) + kind

    def usual(top: Floats, bottom: Floats) -> Floats:
        above, below = (total(group.ravel(), part.ravel(), 0) for part in (top, bottom))
        level: Floats = ratio(above, below)[group]
        return level

    scale = np.abs(mine - theirs) + _SHARED * np.minimum(mine, theirs)
    shown = scale * (1 - 1 / np.maximum(rows, 1.0))
    usual_variance = scale * shown * usual(ratio(variance, scale), shown)
    usual_jump = scale * usual(jump, scale)
    trust = ratio(rows, rows + _rows_for_trust(gaps))
    return replace(
        gaps,
        variance=np.vstack(
            [usual_variance + trust * (variance - usual_variance), gaps.variance[-1]]
        ),
        jump=np.vstack([usual_jump + trust * (jump - usual_jump), gaps.jump[-1]]),
    )


def _rows_for_trust(gaps: Gaps) -> Floats:
    """2 κ² M, for M cells that vary and a skewness of at most κ: [K].

    Trusting a cell of N rows by w biases the gap by about w κ √(M / N) / 2 standard errors, and
    w = N / (N + 2 κ² M) keeps that under a fifth. For a coin, 1 / κ² is taken as p (1 − p).
    """
    variance, squared = gaps.variance[:-1], gaps.jump[:-1] ** 2
    mildness = ratio(variance * squared, (variance + squared) ** 2)
    deviation = np.sqrt(variance)
    cells = ratio(deviation.sum(axis=0) ** 2, variance.sum(axis=0))
    typical = ratio((deviation * mildness).sum(axis=0), deviation.sum(axis=0))
    return ratio(2 * cells, typical)
