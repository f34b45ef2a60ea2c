"""From coded logs and policies to an `Evaluation`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from perp_ope.core.episodes import Sample
from perp_ope.data.reader import Logs
from perp_ope.diagnostics.carryover import carryover_notices
from perp_ope.diagnostics.checks import check_sample
from perp_ope.estimators.tabular.estimator import TabularEstimate, direct_method
from perp_ope.estimators.task import Task
from perp_ope.evaluation import missing, notices
from perp_ope.evaluation.cross_checks import cross_checks
from perp_ope.evaluation.deciding import decide
from perp_ope.evaluation.explain import coverage, explain, profile
from perp_ope.inference.intervals import Inference
from perp_ope.limits import check_sizes
from perp_ope.mdp.returns import ReturnBounds
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.policies.candidates import Candidates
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
    sample, counts = logs.sample, logs.sample.pooled
    seen_range = float(counts.reward_min.min()), float(counts.reward_max.max())
    horizon = longest = counts.shape.horizon
    if options.horizon is None:
        # Rules for later steps than any logged say that episodes can run on, though none has yet.
        longest = min(max(horizon, stated.last_named_step), options.limits.horizon)
    declared = options.reward_range is not None or options.return_range is not None
    bounds = ReturnBounds.of(
        longest,
        options.reward_range or seen_range,
        return_range=options.return_range,
        discount=options.discount,
        can_end=counts.ends_early or longest > horizon,
        stated=declared,
    ).seen_until(horizon)
    limits = float(bounds.low[0]), float(bounds.high[0])

    estimator = options.chosen_estimator
    task = Task(sample, _candidates(sample, stated, options), reference, bounds, options)
    found = task.estimate(estimator)
    # Whatever the estimator, the cells show which data is lacking, and how many clusters count.
    analysis = found if isinstance(found, TabularEstimate) else task.shared(direct_method)
    inference = Inference(
        analysis,
        task.candidates.identical,
        np.full(len(names) + 1, bounds.span[0] > 0),
        options.confidence,
        limits if declared else (-math.inf, math.inf),
    )
    explanations = {
        name: explain(analysis, column, space, stationary=options.stationary)
        for column, name in enumerate(names)
    }

    if found is not analysis:
        inference = inference.on(found)
        explanations = {n: Explanation((), (), e.unsupported, ()) for n, e in explanations.items()}
    if logs.recorded:
        inference = replace(
            inference, estimate=missing.widened(inference.estimate, task, logs.recorded)
        )
    checks = cross_checks(task, names, inference)
    decided = decide(inference, names, reference, minimize=options.minimize)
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
        *(carryover_notices(task, names, inference) if found is analysis else ()),
        *notices.disagreement(checks, estimator),
        *notices.unsupported({r.policy: r.unsupported for r in rows}, explanations, estimator),
        *notices.out_of_range(rows, *limits),
        *notices.weights([check for check in checks if check.estimator == estimator]),
        *(notices.thin_cells(rows, analysis, explanations) if found is analysis else ()),
        *(notices.range_widens(rows, analysis, options.confidence) if found is analysis else ()),
        *notices.longer_episodes(horizon, longest),
        *(missing.notices(logs.recorded, space.actions) if logs.recorded else ()),
        *stated.notices,
        *logs.notices,
        *notices.assumptions(sample, None if options.reward_range else seen_range),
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
        settings=settings,
        _explanations=explanations,
        _coverage=coverage(analysis, counts, space),
        **decided,
    )


def _candidates(sample: Sample, stated: PolicySet, options: EvaluationOptions) -> Candidates:
    if stated.reference is not None:
        return Candidates.named(stated.policies, stated.unseen.choice, stated.reference)
    places = np.count_nonzero(
        sample.baseline.visits.any(axis=0) if options.stationary else sample.baseline.visits
    )
    size = int(places) * len(stated.space.actions)
    check_sizes(
        "The logged policy", ("figures (steps × states × actions)", size, options.limits.table)
    )
    return Candidates.logged(
        stated.policies, stated.unseen.choice, sample.baseline, stationary=options.stationary
    )
