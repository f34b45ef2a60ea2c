"""Multiple testing: from many comparisons to one p-value, and the most surprising places.

A test is several `Family`s of comparisons, joined by Bonferroni's bound. A family is judged by
its largest gap, which finds a fault in one place, or by the sum of its squared gaps, which finds a
fault spread thinly over many.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc

from perp_ope.core.arrays import Floats, Ints, ratio
from perp_ope.core.episodes import Episodes, EpisodeSource
from perp_ope.inference.cluster_covariance import cluster_covariance

Response = Literal["reward", "end", "next_state", "action", "weight"]
Score = Callable[[Episodes], Floats]
"""Each row's part of one gap."""

_KEPT = 3


class Place(NamedTuple):
    """Part of a log. None stands for all steps, states or actions."""

    step: int | None = None
    state: int | None = None
    action: int | None = None


@dataclass(frozen=True, kw_only=True)
class Discrepancy:
    """A mean that differs from what the assumption under test implies."""

    place: Place
    outcome: Response
    category: int = 0
    """Which next state or action."""
    split: str = ""
    """What the rows of the place were grouped by."""
    group: int = 0
    rows: float
    observed: float
    expected: float
    deviance: float
    tried: float
    """How many gaps it was picked from."""
    score: Score

    @property
    def p_value(self) -> float:
        """Allowing for all that were tried."""
        return min(float(chdtrc(1, self.deviance)) * self.tried, 1.0)


class Family(NamedTuple):
    """The largest of some gaps, and the p-value of their sum of squares where that was taken."""

    gaps: list[Discrepancy]
    spread: float | None = None


class Finding(NamedTuple):
    """A failed test, with its clearest gaps first."""

    p_value: float
    gaps: list[Discrepancy]


def deviance(gap: Floats, variance: Floats, jump: Floats | float) -> Floats:
    """About gap² / variance, and less where a few large outcomes could have made the gap.

    This is twice the exponent of Bennett's inequality for terms no larger than `jump`, after a
    continuity correction of half a jump. For a count it is the Poisson deviance.
    """
    excess = ratio(np.maximum(np.abs(gap) - jump / 2, 0.0) * jump, variance)
    exponent = (1 + excess) * np.log1p(excess) - excess
    return ratio(2 * variance * exponent, np.broadcast_to(jump, gap.shape) ** 2)


def largest(deviances: Floats) -> Ints:
    """Where the few largest are."""
    some = np.flatnonzero(deviances > 0)
    if len(some) > _KEPT:
        some = some[np.argpartition(-deviances[some], _KEPT)[:_KEPT]]
    return some


def spread(statistic: Floats, mean: Floats, variance: Floats) -> float:
    """The p-value of a sum of independent quadratic forms with these moments.

    Each is scaled to have the moments of a chi-square, which gives little weight to one that
    rests on rare outcomes. Each is then capped, and the sum is allowed one more degree of freedom,
    since such a form has a longer tail than its moments show.
    """
    scale = ratio(2 * np.maximum(mean, 0.0), np.maximum(variance, 0.0))
    dof = scale * mean
    capped = np.minimum(scale * statistic, dof + 4 * np.sqrt(2 * dof) + 6)
    return float(chdtrc(dof.sum() + 1, max(capped.sum(), 0.0)))


def combine_tests(
    families: Sequence[Family], level: float, dependent: EpisodeSource | None = None
) -> Finding | None:
    """Bonferroni's combination of the families: the finding, if there is one at `level`.

    Given `dependent`, rows of one episode or cluster may be alike. Then sums of squares are left
    out, and a gap that would raise the alarm must still do so once it is summed by those units.
    """
    spreads = [f.spread for f in families if f.spread is not None and dependent is None]
    tests = len(families) + len(spreads)
    gaps = [gap for family in families for gap in family.gaps]
    if dependent is not None:
        gaps = _by_unit([gap for gap in gaps if gap.p_value * tests < level], dependent)
    gaps.sort(key=lambda gap: 2 * np.log(gap.tried) - gap.deviance)
    p_value = tests * min([*spreads, *(gap.p_value for gap in gaps)], default=1.0)
    return Finding(p_value, gaps) if tests and p_value < level else None


def _by_unit(gaps: list[Discrepancy], source: EpisodeSource) -> list[Discrepancy]:
    """Divide each deviance by its design effect: Σ_units (Σ score)² / Σ_rows score², or 1."""
    if not gaps:
        return gaps
    scores = [gap.score for gap in gaps]
    units = np.diag(cluster_covariance(source, partial(_episode_sums, scores), len(scores)).gram)
    rows = np.sum(source.map(partial(_row_squares, scores)), axis=0)
    effects = np.maximum(ratio(units, rows), 1.0)
    return [replace(g, deviance=g.deviance / e) for g, e in zip(gaps, effects, strict=True)]


def _episode_sums(scores: list[Score], batch: Episodes) -> Floats:
    return np.column_stack([np.add.reduceat(s(batch), batch.offsets[:-1]) for s in scores])


def _row_squares(scores: list[Score], batches: Iterator[Episodes]) -> Floats:
    squares = np.zeros(len(scores))
    for batch in batches:
        squares += [np.square(score(batch)).sum() for score in scores]
    return squares
