"""From inference to the rows, verdicts and choice of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perp_ope.inference.direction import as_gains
from perp_ope.inference.intervals import Inference, Interval
from perp_ope.options.metrics import GuardrailStatus
from perp_ope.results.evaluation import PolicyResult, ReferenceResult

Statuses = Sequence[Mapping[str, GuardrailStatus]]
"""For each policy, by the name of the metric."""


def figures(
    inference: Inference,
    names: Sequence[str],
    reference: int | None,
    *,
    minimize: bool,
    guardrails: Statuses = (),
) -> dict[str, Any]:
    """The fields that hold one outcome's figures and verdicts."""
    judge = as_gains(inference, minimize=minimize)
    rows = (
        PolicyResult(
            name,
            *inference.pair(p, -1),
            *inference.value(p),
            inference.simultaneous(p),
            float(inference.estimate.unsupported[p]),
            "reference" if p == reference else judge.verdict(p),
            *_lift(inference, p),
            inference.simultaneous_lift(p),
            dict(guardrails[p]) if guardrails else {},
        )
        for p, name in enumerate(names)
    )
    return {
        "reference": ReferenceResult(
            None if reference is None else names[reference], *inference.value(-1)
        ),
        "policies": tuple(rows),
        "minimize": minimize,
    }


def _lift(inference: Inference, policy: int) -> tuple[float | None, float | None, Interval | None]:
    return inference.lift(policy) or (None, None, None)


def decide(
    inference: Inference,
    names: Sequence[str],
    reference: int | None,
    *,
    minimize: bool,
    guardrails: Statuses = (),
) -> dict[str, Any]:
    """The fields of an `Evaluation` that hold the reward's figures and the choice."""
    recommended, contenders, regret_bound = as_gains(inference, minimize=minimize).choice
    return figures(inference, names, reference, minimize=minimize, guardrails=guardrails) | {
        "confidence": inference.confidence,
        "recommended": None if recommended is None else names[recommended],
        "contenders": tuple(names[p] for p in np.flatnonzero(contenders).tolist()),
        "regret_bound": regret_bound,
        "_inference": inference,
    }
