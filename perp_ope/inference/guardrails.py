"""Non-inferiority tests: whether a policy is shown to keep a bound, or to break it."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from perp_ope.inference.estimate import Estimate, PseudoOutcomes
from perp_ope.inference.intervals import Inference, IntervalEstimate
from perp_ope.options.metrics import Guardrail, GuardrailStatus

_GROWTH: list[float] = np.geomspace(0.01, 1000, 512).tolist()
"""The further data that is tried, as multiples of the log."""


@dataclass(frozen=True)
class GuardrailTest:
    """Two one-sided tests of each policy on one metric.

    A policy must pass every guardrail, so the risk of a wrong pass is divided only among the
    policies (an intersection-union test). That of a wrong failure is divided among guardrails too.
    """

    guardrail: Guardrail
    inference: Inference
    guardrails: int

    def shown(self, policy: int) -> IntervalEstimate | None:
        """The difference or lift, with the one-sided limits that decide whether it passes."""
        return self._figure(self.inference, policy, self._tail)

    def status(self, policy: int) -> GuardrailStatus:
        """Whether the bound is shown to be kept, shown to be broken, or neither."""
        return self._status(self.inference, policy)

    def again(
        self, policy: int, other: Estimate
    ) -> tuple[GuardrailStatus, IntervalEstimate | None]:
        """The status and figure by another estimate, of that policy and the reference alone."""
        inference = self.inference.among([policy], other)
        return self._status(inference, 0), self._figure(inference, 0, self._tail)

    def growth_needed(self, policy: int) -> float | None:
        """How much more data would settle it if the estimate held, as a multiple of the log.

        None where no amount would: the estimate is at the bound, or cells with no data decide.
        """

        def settles(more: float) -> bool:
            return self._status(_grown(self.inference, policy, 1 + more), 0) != "open"

        place = bisect_left(_GROWTH, True, key=settles)
        return _GROWTH[place] if place < len(_GROWTH) else None

    @property
    def _tail(self) -> float:
        return self.inference.each_policy

    def _status(self, inference: Inference, policy: int) -> GuardrailStatus:
        sign = 1 if self.guardrail.at_most else -1

        def excesses(tail: float) -> list[float]:
            found = self._figure(inference, policy, tail)
            ends = (found and found.interval) or (-np.inf, np.inf)
            return [sign * (end - self.guardrail.bound) for end in ends]

        if max(excesses(self._tail)) <= 0:
            return "passed"
        return "failed" if min(excesses(self._tail / self.guardrails)) > 0 else "open"

    def _figure(self, inference: Inference, policy: int, tail: float) -> IntervalEstimate | None:
        if self.guardrail.relative and not inference.identical[policy, -1]:
            return inference.lift(policy, tail)
        return inference.pair(policy, -1, tail)


def _grown(inference: Inference, policy: int, times: float) -> Inference:
    """One policy and the reference, as they would be on so many times the data."""
    found, own = inference.estimate, [policy, -1]
    pairs = np.ix_(own, own)
    estimate = Estimate(
        point=found.point[own],
        covariance=found.covariance[pairs] / times,
        dof=np.where(found.dof[own] > 0, (found.dof[own] + 1) * times - 1, 0.0),
        guard=PseudoOutcomes(*(part[pairs] / times**2 for part in found.guard)),
        value_guard=PseudoOutcomes(*(part[own] / times**2 for part in found.value_guard)),
        below=found.below[own],
        above=found.above[own],
        unsupported=found.unsupported[[policy]],
    )
    progress = inference.progress and inference.progress * times
    return replace(inference.among([policy], estimate), progress=progress)
