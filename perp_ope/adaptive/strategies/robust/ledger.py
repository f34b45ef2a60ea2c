"""The metrics of a robust experiment: scored as the reward is, each column with its own model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perp_ope.adaptive.metrics import REWARD, MetricTerms
from perp_ope.adaptive.problem import Problem
from perp_ope.adaptive.serialize import dump_counts, load_counts
from perp_ope.adaptive.strategies.robust.evidence import REFIT, Allocation
from perp_ope.adaptive.strategies.robust.forecast import VarianceCurve, variance_curve
from perp_ope.adaptive.strategies.robust.metric_gaps import MetricGaps, MetricSums
from perp_ope.adaptive.strategies.robust.overlap import Overlap
from perp_ope.adaptive.strategies.robust.shares import ShareDesign
from perp_ope.core.arrays import Floats, Ints, ratio
from perp_ope.core.counts import Counts
from perp_ope.core.episodes import Episodes
from perp_ope.estimators.mixture.scores import mixture_scores
from perp_ope.estimators.mixture.values import ValueTables, by_step, fit_values
from perp_ope.evaluation.metrics.columns import metric_key
from perp_ope.mdp.returns import ReturnBounds

_UNSEEN = 3.0
"""The weights allow for an extreme outcome that so many of the model's episodes should have had."""


@dataclass(frozen=True, eq=False)
class MetricPlan:
    """What is fixed with an `Allocation` of K policies, among which is the reference."""

    model: int
    centre: Floats
    """The forecast of each column's total: [C, K]."""
    weights: Floats
    """The inverse-variance weight of one episode in each metric's gaps: [M, K]."""


class MetricLedger:
    """Sums for M metrics of C columns. The reference is policy 0, and every gap is from it."""

    def __init__(self, problem: Problem, terms: MetricTerms, original: Ints) -> None:
        self.terms, self._original = terms, original
        self._parts = [[terms.columns.index(c) for c in m.columns] for m in terms.metrics]
        self._bounds = [
            problem.return_bounds()
            if column == REWARD
            else ReturnBounds.of(
                problem.shape.horizon, terms.ranges[column], discount=problem.discount
            )
            for column in terms.columns
        ]
        self._overlaps = [Overlap.of(problem.kinds[:, original], b.span) for b in self._bounds]
        self._sums = [MetricSums.empty(len(original), len(parts)) for parts in self._parts]
        self._plans: dict[int, MetricPlan] = {}
        """By the number of their allocations."""
        self.counts = [Counts.empty(problem.shape) for _ in terms.columns]
        self._models = [self.counts]
        self.extend(problem)

    def extend(self, problem: Problem) -> None:
        """Go on with the same problem, to which states have been appended."""
        self._problem, self._policies = problem, problem.policies.select(self._original)
        self.counts, *self._models = (
            [Counts(problem.shape, **counts.columns()) for counts in held]
            for held in (self.counts, *self._models)
        )
        self._fitted: tuple[tuple[int, list[int]], list[ValueTables]] | None = None
        self._curves: dict[int, VarianceCurve] = {}

    def refit(self) -> None:
        """Renew the models for the next plan, if the episodes have grown enough."""
        if self.counts[0].episodes > REFIT * self._models[-1][0].episodes:
            self._models.append(self.counts)

    def design(self, metric: int, played: Ints, unknown: float) -> ShareDesign:
        """How the variances of its top's gaps depend on the shares. No gap is pressed yet."""
        column, problem, count = self._parts[metric][0], self._problem, len(played)
        counts, span = self._models[-1][column], self._bounds[column].span
        values = self._values(len(self._models) - 1, played)[column]
        if column not in self._curves:
            self._curves[column] = variance_curve(
                by_step(counts, problem.stationary),
                counts.starts / counts.episodes,
                self._policies.select(played),
                values,
                0,
                discount=problem.discount,
                span=span,
            )
        margin = np.full(count, _UNSEEN * span[0] / counts.episodes)
        overlap, settled = self._overlaps[column].select(played), np.full(count, np.inf)
        return ShareDesign(
            self._curves[column], overlap, 0, margin, settled, np.zeros(count), unknown
        )

    def plan(self, number: int, allocation: Allocation) -> None:
        """Fix the models and weights that go with these shares."""
        played, shares, model = allocation.played, allocation.shares, len(self._models) - 1
        if played[0] != 0:
            return
        counts, values = self._models[model][0], self._values(model, played)
        centre = np.array([own.v[0, 0] for own in values])
        spans = np.array([self._bounds[parts[0]].span[0] for parts in self._parts])
        variance = np.outer(spans**2 / 4, 1 / shares + 1 / shares[0])
        if len(counts):
            starts = counts.starts / counts.episodes
            centre = np.array([starts @ own.v[0, : len(starts)] for own in values])
            designs = (self.design(metric, played, 0.0) for metric in range(len(spans)))
            variance = np.array([design.variances(shares) for design in designs])
        weights = ratio(spans[:, None] ** 2, variance)
        weights[:, 0] = shares[0]
        self._plans[number] = MetricPlan(model, centre, weights)

    def score(self, number: int, allocation: Allocation, batch: Episodes, copies: Floats) -> None:
        """Take in episodes that began under this allocation."""
        views = [
            batch if column == REWARD else replace(batch, reward=batch.columns[metric_key(column)])
            for column in self.terms.columns
        ]
        self.counts = [
            counts + view.counts(counts.shape)
            for counts, view in zip(self.counts, views, strict=True)
        ]
        if (plan := self._plans.get(number)) is None:
            return
        played, shares = allocation.played, allocation.shares
        policies, errors, unknown = self._policies.select(played), [], []
        for column, values in enumerate(self._values(plan.model, played)):
            scores = mixture_scores(views[column], policies, shares, values, self._problem.discount)
            errors.append((scores.score - plan.centre[column]).T)
            stake, most = (
                copies * self._bounds[column].span[scores.known],
                (scores.weight > 0) / shares,
            )
            unknown.append(stake @ np.maximum(most, most[:, :1]))
        jumps = self._jumps(allocation)
        for sums, parts, weight in zip(self._sums, self._parts, plan.weights, strict=True):
            error = np.stack([errors[column] for column in parts], axis=-1)
            centre, rest = plan.centre[parts].T, np.array(unknown)[parts].T
            sums.add(
                played,
                weight,
                _beside(error - error[0], error[0]),
                _beside(centre - centre[0], centre[0]),
                copies,
                jumps[:, :, parts].reshape(len(played), -1),
                _beside(rest, rest[0]),
            )

    def gaps(
        self, allocations: list[Allocation], missing: Mapping[int, int], last: tuple[int, int]
    ) -> list[MetricGaps]:
        """Each metric's, with so many episodes `missing` by allocation, and the `last` answer's."""
        problem, count, found = self._problem, len(self._original), []
        precision = problem.epsilon / float(problem.return_bounds().span[0])
        risk = problem.delta / (2 * max(count - 1, 1))
        jumps = {n: self._jumps(allocations[n]) for n in missing if n in self._plans}
        for metric, (sums, parts) in enumerate(zip(self._sums, self._parts, strict=True)):
            weight, unknown = sums.weight.copy(), sums.unknown.copy()
            for number in sorted(jumps):
                lost = missing[number] * self.weights(metric, number, allocations[number])
                played = allocations[number].played
                weight += lost
                reach = jumps[number][:, :, parts].reshape(len(played), -1)
                unknown[played] += lost[played, None] * reach
            fresh = last[1] * self.weights(metric, last[0], allocations[last[0]])
            span = np.tile([self._bounds[column].span[0] for column in parts], 2)
            slack = ratio(unknown, weight[:, None])
            found.append(MetricGaps(sums, slack, ratio(fresh, sums.weight), span, precision, risk))
        return found

    def weights(self, metric: int, number: int, allocation: Allocation) -> Floats:
        """Of one episode of this allocation, in every policy's gap: [P]."""
        weights = np.zeros(len(self._original))
        if number in self._plans:
            weights[allocation.played] = self._plans[number].weights[metric]
        return weights

    def state(self) -> dict[str, Any]:
        """As strict JSON."""
        return {
            "counts": [[*map(dump_counts, held)] for held in (self.counts, *self._models)],
            "sums": [sums.state() for sums in self._sums],
            "plans": [
                [number, plan.model, plan.centre.tolist(), plan.weights.tolist()]
                for number, plan in self._plans.items()
            ],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Become, from new, the ledger that gave `state`."""
        self.counts, *self._models = (
            [load_counts(self._problem.shape, counts) for counts in held]
            for held in state["counts"]
        )
        self._sums = [MetricSums.from_state(sums) for sums in state["sums"]]
        self._plans = {
            number: MetricPlan(model, np.array(centre), np.array(weights))
            for number, model, centre, weights in state["plans"]
        }

    def _values(self, model: int, played: Ints) -> list[ValueTables]:
        if self._fitted is None or self._fitted[0] != (model, played.tolist()):
            values = [
                fit_values(
                    counts,
                    self._policies.select(played),
                    discount=self._problem.discount,
                    stationary=self._problem.stationary,
                    bounds=bounds if len(counts) else _near_zero(bounds),
                )
                for counts, bounds in zip(self._models[model], self._bounds, strict=True)
            ]
            self._fitted, self._curves = ((model, played.tolist()), values), {}
        return self._fitted[1]

    def _jumps(self, allocation: Allocation) -> Floats:
        """How far an episode can move each gap, and the reference's own score: [K, 2, C]."""
        jumps = np.zeros((len(allocation.played), 2, len(self._overlaps)))
        for column, (whole, bounds) in enumerate(zip(self._overlaps, self._bounds, strict=True)):
            overlap = whole.select(allocation.played)
            jumps[:, 0, column] = overlap.jumps(allocation.shares)[0]
            jumps[:, 1, column] = overlap.stakes(allocation.shares)[0].max(initial=bounds.span[0])
        return jumps


def _near_zero(bounds: ReturnBounds) -> ReturnBounds:
    """The guess before any data. Most metrics are rare events, far from their range's middle."""
    guess = np.clip(0.0, bounds.low, bounds.high)
    return replace(bounds, low=guess, high=guess)


def _beside(own: Floats, reference: Floats) -> Floats:
    """Each policy's figures, and after them on the last axis the reference's."""
    return np.concatenate([own, np.broadcast_to(reference, own.shape)], axis=-1)
