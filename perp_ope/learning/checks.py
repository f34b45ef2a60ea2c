"""The warnings on a learnt policy: those of its evaluation, with the checks run on the whole log.

A test of the data chooses nothing, so it need not keep to the held-out episodes, where it would
miss faults that `evaluate` finds.
"""

from collections.abc import Sequence
from dataclasses import replace

from perp_ope.core.arrays import Flags
from perp_ope.data.reader import Logs
from perp_ope.diagnostics.leakage import unbalanced
from perp_ope.errors import mention
from perp_ope.estimators.crossfit.estimator import CrossfitEstimate
from perp_ope.estimators.task import Task
from perp_ope.evaluation.assess import assess
from perp_ope.evaluation.inferring import candidates_in
from perp_ope.evaluation.row_notices import row_notices
from perp_ope.notices import Notice, extended, is_severe, listed, severe
from perp_ope.options.learning import LearningOptions
from perp_ope.policies.rows.context import Context
from perp_ope.policies.rules import PolicySet
from perp_ope.policies.rules.conditions import heading
from perp_ope.results.evaluation import Evaluation
from perp_ope.results.learning import LearntRule

_OF_THE_DESIGN = {"split_mismatch", "state_after_action", "cost_maximized"}
_OF_THE_DATA = _OF_THE_DESIGN | {
    "not_markov", "logs_disagree", "reference_mismatch", "propensity_mismatch", "confounded",
}  # fmt: skip
_OF_THE_RULES = {"same_as_reference", "shadowed_rule", "fall_back"}
"""Advice to somebody who wrote the rules."""


_FLATTERED = (
    "These figures are from the whole log, part of which chose the policy, so they may flatter it."
)


def checked(
    evaluation: Evaluation,
    logs: Logs,
    stated: PolicySet,
    options: LearningOptions,
    rules: Sequence[LearntRule],
) -> list[Notice]:
    """`stated` holds the saved policies in the whole `logs`."""
    own = [notice for notice in evaluation.warnings if notice.code not in _OF_THE_RULES]
    if isinstance(found := evaluation._inference.estimate, CrossfitEstimate):
        task = row_task(logs, stated, options, found)
        whole = row_notices(logs, task, found)
        own = [
            _if_relied_on(n, unbalanced(task, found.nuisances), rules)
            if n.code == "feature_after_action"
            else n
            for n in own
        ]
        return _replaced(own, list(whole), _OF_THE_DESIGN)
    warnings = assess(logs, stated, replace(options, segment=None, cross_checks=False), {}).warnings
    # The whole log says whether there is carry-over. The held-out episodes' own warning has the
    # honest figures, so it stays unless the other is graver. A doubt about a guardrail always does.
    held, found_in_all = (
        max((1 + is_severe(n) for n in some if n.code == "carryover"), default=0)
        for some in (own, warnings)
    )
    more = [extended(n, _FLATTERED) if n.code == "carryover" else n for n in warnings]
    stays = held >= found_in_all > 0 or (held > 1 and options.guardrail)
    return _replaced(own, more, _OF_THE_DATA | (set() if stays else {"carryover"}))


def row_task(
    logs: Logs, stated: PolicySet, options: LearningOptions, found: CrossfitEstimate
) -> Task:
    """That of the estimate, for other episodes or other policies."""
    candidates, bounds = candidates_in(logs.sample, stated, options), found.scorer.bounds
    return Task(
        logs.sample, candidates, stated.reference, bounds, options, stated.names, stated.by_row
    )


def left_to_the_log() -> Notice:
    """For rules that do not cover every row, where the reference has none."""
    return Notice(
        "fall_back",
        "No short list of rules for every row matches what the log did, so these only amend it: "
        "where none applies, the platform must go on choosing as it does now. To simulate the file "
        f"or try it in an experiment, give that policy's rules in {mention('policies')}.",
    )


def never_switched(context: Context, fixed: Flags) -> Notice:
    """For a log in which each episode kept one action."""
    names = [name for name, is_fixed in zip(context.headings, fixed[1:], strict=True) if is_fixed]
    return Notice(
        "unsupported",
        "Each episode kept one action, so the log does not show what a switch within an episode "
        "does. The learnt rules therefore use only what is fixed for a whole episode, which is "
        f"{listed(names, repr) or 'no column'}. To learn when to switch, draw the action afresh at "
        "each step.",
    )


def _replaced(own: Sequence[Notice], whole: Sequence[Notice], codes: set[str]) -> list[Notice]:
    return [*(n for n in whole if n.code in codes), *(n for n in own if n.code not in codes)]


def _if_relied_on(notice: Notice, suspects: Sequence[str], rules: Sequence[LearntRule]) -> Notice:
    used = {column for rule in rules for column in rule.when}
    if names := [name for name in suspects if heading(name) in used]:
        words = (
            f"The learnt rules read {listed(names, repr)}, and cannot be run if that comes later."
        )
        return severe(extended(notice, words))
    return notice
