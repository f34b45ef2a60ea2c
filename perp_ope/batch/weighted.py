"""Importance sampling, as a result of its own and as a check on another."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from perp_ope.batch.result import CrossCheck
from perp_ope.estimate.importance import Weighted
from perp_ope.estimate.inference import Inference, Interval

_FALSE_ALARM = 0.005


def weighted_inference(found: Weighted, like: Inference, reference: int | None) -> Inference:
    """Inference on an importance-sampling estimate, for the same policies as `like`."""
    baseline = True if reference is None else found.usable[reference]
    usable = like.usable & np.append(found.usable, baseline)
    freedom = np.minimum(found.estimate.freedom, like.estimate.freedom)
    return replace(like, estimate=replace(found.estimate, freedom=freedom), usable=usable)


def cross_checks(
    names: Sequence[str], weighted: Mapping[str, Weighted], main: Inference, reference: int | None
) -> tuple[CrossCheck, ...]:
    """Each estimator's figures for each policy, and whether they contradict `main`.

    They do if the intervals do not overlap even at a confidence that covers every comparison.
    """
    confidence = 1 - _FALSE_ALARM / max(2 * len(names) * len(weighted), 1)
    wide_main = replace(main, confidence=confidence)
    checks = []
    for estimator, found in weighted.items():
        own = weighted_inference(found, main, reference)
        wide = replace(own, confidence=confidence)
        for policy, name in enumerate(names):
            difference, value = own.pair(policy, -1), own.value(policy)
            checks.append(
                CrossCheck(
                    estimator=estimator,
                    policy=name,
                    difference=difference.estimate,
                    difference_interval=difference.interval,
                    value=value.estimate,
                    value_interval=value.interval,
                    effective_sample_size=float(found.effective_sample_size[policy]),
                    max_weight=float(found.max_weight[policy]),
                    estimated_propensities=found.estimated_propensities,
                    usable=bool(own.usable[[policy, -1]].all()),
                    disagrees=_apart(wide.value(policy).interval, wide_main.value(policy).interval)
                    or _apart(wide.pair(policy, -1).interval, wide_main.pair(policy, -1).interval),
                )
            )
    return tuple(checks)


def _apart(one: Interval | None, other: Interval | None) -> bool:
    return one is not None and other is not None and (one[1] < other[0] or other[1] < one[0])
