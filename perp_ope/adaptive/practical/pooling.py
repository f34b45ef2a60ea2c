"""What the design may know of each cell's spread.

If a cell whose rows happen to vary gets more rows, its luck is diluted while that of a quiet cell
stays. That biases each cell's mean by O(1/N). Over M cells the biases add up, and the standard
error grows only as √M. So until a cell has many more rows than there are cells, the design sees
the spread of similar cells in place of its own. The bounds always use its own.
"""

from dataclasses import replace

import numpy as np

from perp_ope.adaptive.practical.gaps import Gaps
from perp_ope.mdp.arrays import Floats, ratio

_SHARED = 0.1
"""What traffic that two policies share counts for, beside traffic that only one of them sends."""


def pooled(gaps: Gaps, mine: Floats, theirs: Floats, cells: int) -> Gaps:
    """`gaps` with shrunken variances and jumps, from each side's traffic in each term [M − 1, K].

    Terms are similar if they lie in one block of `cells` and their traffic is mostly the same
    side's, or mostly shared. Their spreads are taken to go with that traffic.
    """
    shape = (len(mine) // cells, cells, mine.shape[1])
    variance, jump = gaps.variance[:-1].reshape(shape), gaps.jump[:-1].reshape(shape)
    rows = gaps.rows[:-1].reshape(*shape[:2], 1)
    extra, shared = (
        (mine - theirs).reshape(shape),
        _SHARED * np.minimum(mine, theirs).reshape(shape),
    )
    scale, shown = np.abs(extra) + shared, 1 - 1 / np.maximum(rows, 1.0)
    per_unit = ratio(variance, scale)
    usual_variance, usual_jump = np.zeros((2, *shape))
    for kind in (extra > shared, -extra > shared, np.abs(extra) <= shared):
        own = scale * kind
        level = ratio(_block(per_unit * kind), _block(own * shown))
        usual_variance += own**2 * shown * level
        usual_jump += own * ratio(_block(jump * kind), _block(own))
    trust = ratio(rows, rows + _rows_for_trust(gaps))
    variance = usual_variance + trust * (variance - usual_variance)
    jump = usual_jump + trust * (jump - usual_jump)
    return replace(
        gaps,
        variance=np.vstack([variance.reshape(mine.shape), gaps.variance[-1]]),
        jump=np.vstack([jump.reshape(mine.shape), gaps.jump[-1]]),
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


def _block(table: Floats) -> Floats:
    summed: Floats = table.sum(axis=1, keepdims=True)
    return summed
