"""Sequential non-inferiority tests: which policies keep each guardrail, and which break one.

A pick must pass every guardrail, so that risk is divided among the policies alone (an
intersection-union test). Breaking any one is enough to fail, so that risk is divided among the
guardrails too. A policy at the bound would do neither, so it is dropped once it is shown to lie
within a tolerance of the bound. The tolerance never lets one pass.
"""

from dataclasses import dataclass

import numpy as np

from perp_ope.adaptive.metrics import MetricTerms
from perp_ope.adaptive.strategies.robust.evidence import Contrasts
from perp_ope.adaptive.strategies.robust.metric_gaps import Linearised, MetricGaps
from perp_ope.adaptive.strategies.robust.shares import growth_needed
from perp_ope.core.arrays import Flags, Floats, Ints, ratio
from perp_ope.options.metrics import Guardrail, GuardrailStatus

PASSED, OPEN, CLOSE, FAILED = range(4)
"""From best to worst. `CLOSE` is within the tolerance of the bound, and is reported as open."""
STATUS_NAMES: tuple[GuardrailStatus, ...] = ("passed", "open", "open", "failed")


@dataclass(frozen=True, eq=False)
class Breach:
    """By how much each of P policies is beyond one bound, in the metric's units."""

    gaps: Contrasts
    passing: tuple[Floats, Floats]
    """Its confidence limits at the risk for passing."""
    failing: tuple[Floats, Floats]
    tolerance: Floats
    unit: Floats
    """What 1 of the bound's units comes to: for a lift, the size of the reference's value."""
    slope: Floats
    """How it moves with the gap in the metric's top."""
    weight: Floats

    @classmethod
    def of(
        cls, rule: Guardrail, tolerance: float, metric: MetricGaps, risk: float, rules: int
    ) -> "Breach":
        """With the `risk` of one policy's passing wrongly, among so many `rules`."""
        side, lift = 1.0 if rule.at_most else -1.0, rule.bound if rule.relative else 0.0
        value, gradient = metric.excess(lift)
        excess = Linearised(side * (value - (rule.bound - lift)), side * gradient)
        unit, either_sign = np.ones(len(value)), np.zeros(len(value))
        if rule.relative:
            unit, (low, high) = np.abs(metric.reference.value), metric.limits(metric.reference)
            if lift:  # While the reference's sign is in doubt, so is the side that the bound is on.
                across = np.where(metric.reference.value < 0, high, -low).clip(0.0)
                either_sign = 2 * abs(lift) * across
        scale = tolerance * unit if tolerance else metric.epsilon(excess)
        passing, failing = (
            (low - either_sign, high + either_sign)
            for low, high in (metric.limits(excess, own, scale) for own in (risk, risk / rules))
        )
        slope = np.abs(gradient[:, 0])
        return cls(
            metric.contrasts(excess), passing, failing, scale, unit, slope, metric.sums.weight
        )

    @property
    def status(self) -> Ints:
        """What this look alone shows of each policy."""
        (low, high), tolerance = self.failing, self.tolerance
        shown = [low > 0, self.passing[1] <= 0, (low > -tolerance) & (high < tolerance)]
        return np.select(shown, [FAILED, PASSED, CLOSE], OPEN)

    @property
    def promising(self) -> Flags:
        """Whether it will pass, should the estimate hold."""
        return self.gaps.estimate < -self.tolerance / 2

    @property
    def margin(self) -> Floats:
        """How near the limits must come to the estimate to settle it one way or another."""
        distance = np.abs(self.gaps.estimate)
        margin: Floats = np.maximum(distance, self.tolerance - distance)
        return margin

    @property
    def radius(self) -> Floats:
        """Of the limit that has to move, slack aside."""
        estimate = self.gaps.estimate
        reach = np.where(estimate < 0, self.passing[1] - estimate, estimate - self.failing[0])
        return reach - self.gaps.slack

    def growth(self, optimism: float = 0.0) -> Floats:
        """By what factor the evidence must grow, with margins so many standard errors wider."""
        room = self.margin + optimism * np.sqrt(self.gaps.variance) - self.gaps.slack
        known = (room > 0) & np.isfinite(self.radius) & (self.gaps.variance > 0)
        growth = np.full(len(room), np.inf)
        growth[known] = growth_needed(self.gaps.select(known), self.radius[known], room[known])
        return growth

    def episodes(self, weights: Floats, optimism: float = 0.0) -> Floats:
        """How many more would settle it, at so much weight for each."""
        growth = self.growth(optimism)
        known = np.isfinite(growth) & (weights > 0)
        more = ratio((np.where(known, growth, 1.0) - 1).clip(0.0) * self.weight, weights)
        return np.where(known, more, np.inf)


class GuardrailBoard:
    """The status of P policies on G guardrails. The reference is policy 0."""

    def __init__(self, terms: MetricTerms | None, policies: int, delta: float) -> None:
        self._terms, self._risk = terms, delta / max(policies - 1, 1)
        rules = terms.guardrails if terms else ()
        self.status = np.full((len(rules), policies), OPEN)
        kept = [rule.bound >= 0 if rule.at_most else rule.bound <= 0 for rule in rules]
        self.status[:, 0] = np.where(kept, PASSED, FAILED)
        self.breaches: list[Breach] = []

    def judge(self, metrics: list[MetricGaps]) -> None:
        """A status stands once it is shown, except that one that has passed can still fail."""
        if (terms := self._terms) is None:
            return
        self.breaches = [
            Breach.of(rule, tolerance, metrics[terms.place(rule)], self._risk, len(self.status))
            for rule, tolerance in zip(terms.guardrails, terms.tolerances, strict=True)
        ]
        for held, breach in zip(self.status[:, 1:], self.breaches, strict=True):
            shown = breach.status[1:]
            held[:] = np.where((held == OPEN) | (shown == FAILED), shown, held)

    @property
    def worst(self) -> Ints:
        """Each policy's worst status."""
        worst: Ints = self.status.max(axis=0, initial=PASSED)
        return worst

    @property
    def doubtful(self) -> Flags:
        """The open guardrails that will not pass, should the estimates hold: [G, P]."""
        promising = np.array([breach.promising for breach in self.breaches], dtype=bool)
        doubtful: Flags = (self.status == OPEN) & ~promising.reshape(self.status.shape)
        return doubtful

    def by_metric(self, policy: int) -> dict[str, GuardrailStatus]:
        """One policy's statuses. A metric with a band has the worse of its two."""
        rules, worst = self._terms.guardrails if self._terms else (), dict[str, int]()
        for rule, status in zip(rules, self.status[:, policy], strict=True):
            worst[rule.metric] = max(worst.get(rule.metric, PASSED), status)
        return {metric: STATUS_NAMES[status] for metric, status in worst.items()}
