"""From coded logs and policies to an `Evaluation`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from perp_ope.data.reader import Logs
from perp_ope.diagnostics.carryover import carryover_notices
from perp_ope.diagnostics.checks import check_sample
from perp_ope.estimators.crossfit.estimator import CrossfitEstimate
from perp_ope.evaluation import missing, notices
from perp_ope.evaluation.cross_checks import cross_checks
from perp_ope.evaluation.explain import coverage, explanations_of, profile
from perp_ope.evaluation.inferring import seen_range
from perp_ope.evaluation.metrics.carryover import guardrail_carryover
from perp_ope.evaluation.metrics.outcomes import EpisodeOutcomes
from perp_ope.evaluation.metrics.scorecard import Scorecard
from perp_ope.evaluation.metrics.segments import by_segment
from perp_ope.evaluation.row_notices import adjustment_of, overlap_of, row_notices
from perp_ope.notices import Notice
from perp_ope.options.conflicts import idle_options
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.policies.rules import PolicySet
from perp_ope.registry import ESTIMATORS
from perp_ope.results.evaluation import CrossCheck, EpisodeCounts, Evaluation, Explanation

_OF_A_HIDDEN_STATE = ("not_markov", "logs_disagree", "markov_assumed")


def assess(
    logs: Logs, stated: PolicySet, options: EvaluationOptions, settings: Mapping[str, Any]
) -> Evaluation:
    """Estimate, infer, check and label, whether the policies decide by the state or by the row."""
    names, estimator = stated.names, options.chosen_estimator
    outcomes = EpisodeOutcomes.of(logs, stated, options)
    task, found, analysis, inference, _ = outcomes.reward
    sample, counts = task.sample, task.sample.pooled
    card = Scorecard.of(inference, outcomes.metrics(), stated, options)
    segments, segment_tests, segment_notices = by_segment(outcomes)
    checks, decided = cross_checks(task, names, inference), card.decided(counts.episodes)
    explanations = explanations_of(outcomes.reward, stated.space)
    by_row = found if isinstance(found, CrossfitEstimate) else None
    warnings = (
        *(
            row_notices(logs, task, by_row)
            if by_row
            else _state_notices(logs, outcomes, card, decided, checks, explanations)
        ),
        *notices.disagreement(checks, estimator),
        *notices.idle_with_this_log(sample, options),
        *options.idle_return_range(*options.reward_range or seen_range(sample)),
        *notices.out_of_range(decided["policies"], task.bounds.low[0], task.bounds.high[0]),
        *(missing.notices(logs.recorded, stated.space.actions) if logs.recorded else ()),
        *outcomes.notices(),
        *card.notices(),
        *segment_notices,
        *stated.notices,
        *found.notices,
        *logs.notices,
        *notices.assumptions(
            sample, None if by_row or options.reward_range else seen_range(sample)
        ),
    )
    if ESTIMATORS[estimator].carries_over and not by_row:
        warnings = tuple(notice for notice in warnings if notice.code not in _OF_A_HIDDEN_STATE)
    return Evaluation(
        estimator=estimator,
        horizon=counts.shape.horizon,
        episodes=EpisodeCounts(
            sample.logging.episodes, 0 if sample.reference is None else sample.reference.episodes
        ),
        warnings=warnings,
        cross_checks=checks,
        profile=profile(found, names, stated.reference, options.confidence),
        segments=tuple(segments),
        segment_tests=tuple(segment_tests),
        overlap=overlap_of(by_row, names) if by_row else (),
        adjustment=adjustment_of(by_row, options) if by_row else None,
        settings=settings,
        _explanations=explanations,
        _coverage=coverage(analysis, counts, stated.space) if analysis else None,
        **decided,
    )


def _state_notices(
    logs: Logs,
    outcomes: EpisodeOutcomes,
    card: Scorecard,
    decided: Mapping[str, Any],
    checks: Sequence[CrossCheck],
    explanations: Mapping[str, Explanation],
) -> Iterator[Notice]:
    """The tests and warnings for policies that decide by the state."""
    stated, options, rows = outcomes.stated, outcomes.options, decided["policies"]
    task, found, analysis, inference, longest = outcomes.reward
    assert analysis is not None
    estimator, reference = options.chosen_estimator, stated.reference
    yield from notices.too_little(task.sample, stated.names, inference.estimate.dof)
    yield from check_sample(
        task.sample,
        stated.space,
        reference=None if reference is None else stated.policies.select([reference]),
        stationary=options.stationary,
        reweighted=ESTIMATORS[estimator].reweights,
        options=options,
        recorded=logs.recorded,
        noticed=logs.notices,
    )
    if found is analysis:
        yield from carryover_notices(task, stated.names, card.reward)
    yield from guardrail_carryover(outcomes, card, decided["recommended"])
    yield from notices.unsupported(rows, explanations, task, analysis)
    yield from notices.weights([check for check in checks if check.estimator == estimator])
    if found is analysis:
        yield from notices.thin_cells(rows, explanations, task, analysis)
        yield from notices.range_widens(rows, analysis, options.confidence)
    yield from notices.longer_episodes(task.sample.pooled.shape.horizon, longest)
    yield from idle_options(options.given)
