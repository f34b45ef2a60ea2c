"""From coded logs and policies to an `Evaluation`."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, cast

import numpy as np

from perp_ope.batch import notices
from perp_ope.batch.explain import coverage, explain
from perp_ope.batch.options import WEIGHTED, Options
from perp_ope.batch.result import (
    EpisodeCounts,
    Evaluation,
    Explanation,
    PolicyResult,
    ReferenceResult,
)
from perp_ope.batch.weighted import cross_checks, weighted_inference
from perp_ope.data.logs import Logs, ReadOptions
from perp_ope.data.rules import PolicySet
from perp_ope.diagnostics import check_sample
from perp_ope.errors import InputError, LimitError
from perp_ope.estimate.candidates import Candidates
from perp_ope.estimate.difference import Method, Run
from perp_ope.estimate.direct import analyse
from perp_ope.estimate.importance import Weighted, importance
from perp_ope.estimate.inference import Inference
from perp_ope.mdp.episodes import Sample
from perp_ope.mdp.returns import ReturnBounds

_CHEAP_ROWS, _CHEAP_FIGURES = 500_000, 10_000_000
"""The rows, and rows × policies, up to which the cross-checks run unasked."""


def assess(
    logs: Logs,
    stated: PolicySet,
    reading: ReadOptions,
    options: Options,
    *,
    cross_check: bool | None,
    settings: Mapping[str, Any],
) -> Evaluation:
    """Estimate, infer, check and label."""
    names, space, reference = stated.names, stated.space, stated.reference
    sample, counts = logs.sample, logs.sample.pooled
    seen_range = float(counts.reward_min.min()), float(counts.reward_max.max())
    horizon = longest = counts.shape.horizon
    if reading.horizon is None:
        # Rules for later steps than any logged say that episodes can run on, though none has yet.
        longest = min(max(horizon, stated.last_named_step), reading.limits.horizon)
    bounds = ReturnBounds.of(
        longest,
        reading.reward_range or seen_range,
        return_range=reading.return_range,
        discount=options.discount,
        can_end=counts.ends_early or longest > horizon,
    ).seen_until(horizon)
    limits = float(bounds.low[0]), float(bounds.high[0])
    declared = reading.reward_range is not None or reading.return_range is not None

    candidates = _candidates(sample, stated, options)
    is_weighted = options.estimator in WEIGHTED
    method = cast(Method, "model" if is_weighted else options.estimator)
    run = Run.of(
        sample, candidates, method, stationary=options.stationary, discount=options.discount
    )
    _check_size(run, reading)
    analysis = analyse(run, bounds)
    inference = Inference(
        analysis.estimate,
        candidates.alike,
        np.full(len(names) + 1, bounds.span[0] > 0),
        options.confidence,
        limits if declared else (-math.inf, math.inf),
    )
    explanations = {
        name: explain(analysis, column, space, stationary=options.stationary)
        for column, name in enumerate(names)
    }

    weighted = _weigh(run, reference, options, bounds, cross_check)
    if is_weighted:
        inference = weighted_inference(weighted[options.estimator], inference, reference)
        explanations = {n: Explanation((), (), e.unsupported, ()) for n, e in explanations.items()}
    checks = cross_checks(names, weighted, inference, reference)
    rows = tuple(_row(name, p, inference, p == reference) for p, name in enumerate(names))

    played = None if reference is None else stated.policies.select([reference])
    warnings = [
        *notices.too_little(sample, names, inference.estimate.freedom),
        *check_sample(
            sample, space, reference=played, stationary=options.stationary, reweighted=is_weighted
        ),
        *notices.disagreement(checks, options.estimator),
        *notices.unsupported({r.policy: r.unsupported for r in rows}, explanations, method),
        *notices.out_of_range(rows, *limits),
        *(
            notices.weights([check for check in checks if check.estimator == options.estimator])
            if is_weighted
            else notices.thin_cells(rows, analysis, explanations)
        ),
        *notices.longer_episodes(horizon, longest),
        *stated.notices,
        *logs.notices,
        *notices.assumptions(sample, None if reading.reward_range else seen_range),
    ]
    recommended, contenders, regret_bound = inference.choice
    return Evaluation(
        estimator=options.estimator,
        confidence=float(options.confidence),
        horizon=horizon,
        episodes=EpisodeCounts(
            sample.logging.episodes, 0 if sample.reference is None else sample.reference.episodes
        ),
        reference=ReferenceResult(
            None if reference is None else names[reference], *inference.value(-1)
        ),
        policies=rows,
        recommended=None if recommended is None else names[recommended],
        contenders=tuple(names[p] for p in np.flatnonzero(contenders)),
        regret_bound=regret_bound,
        warnings=tuple(warnings),
        cross_checks=checks,
        settings=settings,
        _explanations=explanations,
        _coverage=coverage(analysis, counts, space),
        _inference=inference,
    )


def _candidates(sample: Sample, stated: PolicySet, options: Options) -> Candidates:
    if stated.reference is not None:
        return Candidates.named(stated.policies, stated.unseen.choice, stated.reference)
    return Candidates.logged(
        stated.policies, stated.unseen.choice, sample.baseline, stationary=options.stationary
    )


def _check_size(run: Run, reading: ReadOptions) -> None:
    cells = max(layer.listed for layer in run.model.layers)
    policies = len(run.candidates.policies) - 1
    if cells * policies > reading.limits.table:
        raise LimitError(
            f"One step has {cells:,} pairs of state and action, and with {policies:,} policies "
            f"that is beyond the limit of {reading.limits.table:,} figures in a table. "
            "Evaluate fewer policies at a time, or raise the limit."
        )


def _weigh(
    run: Run, reference: int | None, options: Options, bounds: ReturnBounds, asked: bool | None
) -> dict[str, Weighted]:
    """The importance-sampling estimates that are required, asked for, or cheap."""
    sample, policies, borrowed = run.sample, run.candidates.policies, run.candidates.borrowed
    if asked is None:
        rows = sample.logging.count.sum()
        asked = rows <= _CHEAP_ROWS and rows * (len(policies) - 1) <= _CHEAP_FIGURES

    def weigh(estimators: tuple[str, ...]) -> dict[str, Weighted]:
        return importance(
            sample,
            policies.select(np.arange(len(policies) - 1)),
            estimators=estimators,
            reference=reference,
            stationary=options.stationary,
            discount=options.discount,
            bounds=bounds,
            borrowed=None if borrowed is None else borrowed[:, :, :-1],
        )

    if options.estimator in WEIGHTED:
        return weigh(WEIGHTED if asked else (options.estimator,))
    # Logs that importance sampling cannot use, such as counts, go without cross-checks.
    with suppress(InputError):
        return weigh(WEIGHTED) if asked else {}
    return {}


def _row(name: str, policy: int, inference: Inference, is_reference: bool) -> PolicyResult:
    return PolicyResult(
        name,
        *inference.pair(policy, -1),
        *inference.value(policy),
        inference.simultaneous(policy),
        float(inference.estimate.unsupported[policy]),
        "reference" if is_reference else inference.verdict(policy),
    )
