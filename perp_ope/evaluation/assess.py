"""From coded logs and policies to an `Evaluation`."""

from collections.abc import Mapping
from typing import Any

from perp_ope.data.reader import Logs
from perp_ope.diagnostics.carryover import carryover_notices
from perp_ope.diagnostics.checks import check_sample
from perp_ope.evaluation import missing, notices
from perp_ope.evaluation.cross_checks import cross_checks
from perp_ope.evaluation.explain import coverage, explain, profile
from perp_ope.evaluation.inferring import seen_range
from perp_ope.evaluation.metrics.carryover import guardrail_carryover
from perp_ope.evaluation.metrics.outcomes import EpisodeOutcomes
from perp_ope.evaluation.metrics.scorecard import Scorecard
from perp_ope.evaluation.metrics.segments import by_segment
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.policies.rules import PolicySet
from perp_ope.registry import ESTIMATORS
from perp_ope.results.evaluation import (
    EpisodeCounts,
    Evaluation,
    Explanation,
)

_OF_A_HIDDEN_STATE = ("not_markov", "logs_disagree", "markov_assumed")


def assess(
    logs: Logs, stated: PolicySet, options: EvaluationOptions, settings: Mapping[str, Any]
) -> Evaluation:
    """Estimate, infer, check and label."""
    names, space, reference = stated.names, stated.space, stated.reference
    outcomes, estimator = EpisodeOutcomes.of(logs, stated, options), options.chosen_estimator
    task, found, analysis, inference, longest = outcomes.reward
    assert analysis is not None
    sample, counts = task.sample, task.sample.pooled
    horizon, limits = counts.shape.horizon, (float(task.bounds.low[0]), float(task.bounds.high[0]))
    explanations = {
        name: explain(analysis, column, space, stationary=options.stationary)
        for column, name in enumerate(names)
    }
    if found is not analysis:
        explanations = {n: Explanation((), (), e.unsupported, ()) for n, e in explanations.items()}
    card = Scorecard.of(inference, outcomes.metrics(), stated, options)
    segments, segment_tests, segment_notices = by_segment(outcomes)
    checks = cross_checks(task, names, inference)
    decided = card.decided(counts.episodes)
    rows = decided["policies"]

    played = None if reference is None else stated.policies.select([reference])
    warnings = [
        *notices.too_little(sample, names, inference.estimate.dof),
        *check_sample(
            sample,
            space,
            reference=played,
            stationary=options.stationary,
            reweighted=ESTIMATORS[estimator].reweights,
            options=options,
            recorded=logs.recorded,
            noticed=logs.notices,
        ),
        *(carryover_notices(task, names, card.reward) if found is analysis else ()),
        *guardrail_carryover(outcomes, card, decided["recommended"]),
        *notices.disagreement(checks, estimator),
        *notices.unsupported({r.policy: r.unsupported for r in rows}, explanations, estimator),
        *notices.out_of_range(rows, *limits),
        *notices.weights([check for check in checks if check.estimator == estimator]),
        *(notices.thin_cells(rows, analysis, explanations) if found is analysis else ()),
        *(notices.range_widens(rows, analysis, options.confidence) if found is analysis else ()),
        *notices.longer_episodes(horizon, longest),
        *(missing.notices(logs.recorded, space.actions) if logs.recorded else ()),
        *outcomes.notices(),
        *card.notices(),
        *segment_notices,
        *stated.notices,
        *found.notices,
        *logs.notices,
        *notices.assumptions(sample, None if options.reward_range else seen_range(sample)),
    ]
    if ESTIMATORS[estimator].carries_over:
        warnings = [notice for notice in warnings if notice.code not in _OF_A_HIDDEN_STATE]
    return Evaluation(
        estimator=estimator,
        horizon=horizon,
        episodes=EpisodeCounts(
            sample.logging.episodes, 0 if sample.reference is None else sample.reference.episodes
        ),
        warnings=tuple(warnings),
        cross_checks=checks,
        profile=profile(found, names, reference, options.confidence),
        segments=tuple(segments),
        segment_tests=tuple(segment_tests),
        settings=settings,
        _explanations=explanations,
        _coverage=coverage(analysis, counts, space),
        **decided,
    )
