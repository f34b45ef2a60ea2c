"""From one outcome's sample to inference on it, by the chosen estimator."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from perp_ope.core.episodes import Sample
from perp_ope.data.logs.reweighting import Recorded
from perp_ope.estimators.crossfit.estimator import CrossfitEstimate
from perp_ope.estimators.tabular.estimator import TabularEstimate, direct_method
from perp_ope.estimators.task import Task
from perp_ope.evaluation import missing
from perp_ope.inference.estimate import Estimate
from perp_ope.inference.intervals import Inference, Interval
from perp_ope.limits import check_sizes
from perp_ope.mdp.returns import ReturnBounds
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.policies.candidates import Candidates
from perp_ope.policies.rules import PolicySet


class Inferred(NamedTuple):
    """The inference on one outcome, and what it was made from."""

    task: Task
    found: Estimate
    analysis: TabularEstimate | None
    """The cells show which data is lacking, and how many clusters count. Policies that decide by
    the row have none."""
    inference: Inference
    longest: int
    """The most steps that an episode is taken to have."""


def infer(
    sample: Sample,
    candidates: Candidates,
    stated: PolicySet,
    options: EvaluationOptions,
    recorded: Recorded | None,
    seen: Interval,
) -> Inferred:
    """`seen` is the range of one reward that stands in where none was stated."""
    horizon = longest = sample.pooled.shape.horizon
    if options.horizon is None:
        # Rules for later steps than any logged say that episodes can run on, though none has yet.
        longest = min(max(horizon, stated.last_named_step), options.limits.horizon)
    declared = options.reward_range is not None or options.return_range is not None
    bounds = ReturnBounds.of(
        longest,
        options.reward_range or seen,
        return_range=options.return_range,
        discount=options.discount,
        can_end=sample.pooled.ends_early or longest > horizon,
        stated=declared,
    ).seen_until(horizon)
    task = Task(sample, candidates, stated.reference, bounds, options, stated.names, stated.by_row)
    found = task.estimate(options.chosen_estimator)
    if isinstance(found, CrossfitEstimate):
        analysis, identical = None, found.identical
    else:
        analysis = found if isinstance(found, TabularEstimate) else task.shared(direct_method)
        identical = candidates.identical
    inference = Inference(
        analysis or found,
        identical,
        np.full(len(stated.names) + 1, bounds.span[0] > 0),
        options.confidence,
        (float(bounds.low[0]), float(bounds.high[0])) if declared else (-math.inf, math.inf),
    )
    if found is not analysis:
        inference = inference.on(found)
    if recorded and analysis is None:
        missing.check_recorded(recorded, stated.space)
    elif recorded:
        inference = replace(inference, estimate=missing.widened(inference.estimate, task, recorded))
    return Inferred(task, found, analysis, inference, longest)


def seen_range(sample: Sample) -> Interval:
    """The least and the most that a step paid."""
    return float(sample.pooled.reward_min.min()), float(sample.pooled.reward_max.max())


def candidates_in(sample: Sample, stated: PolicySet, options: EvaluationOptions) -> Candidates:
    """The policies and the reference, which if none is named is what this sample shows."""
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
