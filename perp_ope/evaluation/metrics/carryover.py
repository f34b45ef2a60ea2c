"""Whether the choice still passes its guardrails once carry-over is allowed for."""

from collections.abc import Iterator
from dataclasses import replace

from perp_ope.diagnostics.carryover import FALSE_ALARMS, CarryoverSums
from perp_ope.errors import InputError, mention
from perp_ope.estimators.carryover.estimator import corrected
from perp_ope.estimators.carryover.randomisation import drawn_afresh
from perp_ope.evaluation.inferring import Inferred
from perp_ope.evaluation.metrics.amounts import Amount
from perp_ope.evaluation.metrics.outcomes import EpisodeOutcomes
from perp_ope.evaluation.metrics.scorecard import Scorecard
from perp_ope.inference.estimate import Estimate
from perp_ope.notices import Notice, severe


def guardrail_carryover(
    outcomes: EpisodeOutcomes, card: Scorecard, chosen: str | None
) -> Iterator[Notice]:
    """Harm such as fatigue builds up unseen, and need not show in the reward's own checks."""
    if chosen is None or outcomes.sample.logging.shape.horizon == 1:
        return
    policy = card.stated.names.index(chosen)
    plain = {metric.name: metric.top for metric in card.metrics if metric.bottom is None}
    for test in (test for test in card.tests if test.guardrail.metric in plain):
        total = outcomes.totals[Amount(plain[test.guardrail.metric])]
        found = _corrected(total, policy, FALSE_ALARMS / len(card.tests))
        status, after = ("passed", None) if found is None else test.again(policy, found)
        if status != "passed" and after and (before := test.shown(policy)):
            form = "+.2%" if test.guardrail.relative else "+.3g"
            yield severe(
                Notice(
                    "carryover",
                    f"Earlier actions move later values of {test.guardrail.metric!r} in a way that "
                    f"the state misses. Corrected for that, {chosen!r} changes it by "
                    f"{after.estimate:{form}} and not {before.estimate:{form}}, and its guardrail "
                    f"is {status}. Use {mention('estimator', 'carryover')}, or add to the state "
                    "what actions leave behind.",
                )
            )


def _corrected(total: Inferred, policy: int, level: float) -> Estimate | None:
    """For one policy, if the estimator trusts the state and the test finds carry-over."""
    sample, dof = total.task.sample, float(total.inference.estimate.dof.max())
    if total.found is not total.analysis:
        return None
    task = replace(total.task, candidates=total.task.candidates.select([policy, -1]))
    try:
        sums = CarryoverSums.of(sample, task.candidates, task.options)
        if sums.p_values(dof).min() < level and drawn_afresh(sample, dof + 1):
            return corrected(task, [sample.logging.shape.horizon - 1])
    except InputError:  # The log is too large to correct, or does not reach the last step.
        pass
    return None
