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
from scipy.special import chdtrc, chdtri, stdtr

from perp_ope.core.arrays import Floats, Ints, ratio
from perp_ope.core.episodes import Episodes, EpisodeSource
from perp_ope.inference.cluster_covariance import cluster_covariance

Response = Literal["reward", "end", "next_state", "action", "weight"]
Score = Callable[[Episodes], Floats]
"""Each row's part of one gap."""

_KEPT = 3
_ALIKE = 0.1
"""The intraclass correlation below which actions were plainly not drawn once a unit."""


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


def p_value_text(p_value: float) -> str:
    """For a message."""
    return "p < 1e-15" if p_value < 1e-15 else f"p = {p_value:.1g}"


def _by_unit(gaps: list[Discrepancy], source: EpisodeSource) -> list[Discrepancy]:
    """Divide each deviance by its design effect: Σ_units (Σ score)² / Σ_rows score², or 1.

    A fault that all G units share swells that ratio, so that the deviance stays below G. So where
    actions vary within units, their gaps are also given Student's t on the units' centred sums.
    """
    if not gaps:
        return gaps
    scores, count = [gap.score for gap in gaps], len(gaps)
    gram = cluster_covariance(source, partial(_episode_sums, scores), 2 * count).gram
    (units, sizes), cross = np.split(np.diag(gram), 2), np.diag(gram, count)
    rows, sums, squares = np.sum(source.map(partial(_row_sums, scores)), axis=0)
    deviances = np.array([gap.deviance for gap in gaps])
    shrunk = deviances / np.maximum(ratio(units, squares), 1.0)

    mean, effective = ratio(sums, rows), ratio(rows**2, sizes)
    between, within = units - 2 * mean * cross + mean**2 * sizes, squares - mean * sums
    mixed = (effective >= 2) & (within > 1e-9 * squares)
    mixed &= between < _ALIKE * within * ratio(sizes, rows)
    for i in np.flatnonzero(mixed & [not gap.split for gap in gaps]):
        effect = max(between[i] / within[i] * effective[i] / (effective[i] - 1), 1e-9)
        p_value = 2 * stdtr(effective[i] - 1, -np.sqrt(deviances[i] / effect))
        shrunk[i] = max(shrunk[i], min(chdtri(1, p_value), deviances[i]))
    return [replace(gap, deviance=own) for gap, own in zip(gaps, shrunk, strict=True)]


def _episode_sums(scores: list[Score], batch: Episodes) -> Floats:
    """Each score's sum, and then each one's number of rows."""
    rows = [score(batch) for score in scores]
    rows += [np.abs(np.sign(score)) for score in rows]
    return np.column_stack([np.add.reduceat(score, batch.offsets[:-1]) for score in rows])


def _row_sums(scores: list[Score], batches: Iterator[Episodes]) -> Floats:
    """[3, scores]: the rows that have a score, its sum and its sum of squares."""
    sums = np.zeros((3, len(scores)))
    for batch in batches:
        copies = np.ones(len(batch.step)) if batch.copies is None else batch.copies
        for i, own in enumerate(score(batch) for score in scores):
            sums[:, i] += copies @ (own != 0), copies @ own, copies @ own**2
    return sums
