"""From inference to the rows, verdicts and choice of a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from perp_ope.inference.direction import as_gains
from perp_ope.inference.intervals import Inference
from perp_ope.results.evaluation import PolicyResult, ReferenceResult


def decide(
    inference: Inference, names: Sequence[str], reference: int | None, *, minimize: bool
) -> dict[str, Any]:
    """The fields of an `Evaluation` that hold its figures and its choice."""
    judge = as_gains(inference, minimize=minimize)
    recommended, contenders, regret_bound = judge.choice
    rows = (
        PolicyResult(
            name,
            *inference.pair(p, -1),
            *inference.value(p),
            inference.simultaneous(p),
            float(inference.estimate.unsupported[p]),
            "reference" if p == reference else judge.verdict(p),
        )
        for p, name in enumerate(names)
    )
    return {
        "confidence": inference.confidence,
        "reference": ReferenceResult(
            None if reference is None else names[reference], *inference.value(-1)
        ),
        "policies": tuple(rows),
        "recommended": None if recommended is None else names[recommended],
        "contenders": tuple(names[p] for p in np.flatnonzero(contenders).tolist()),
        "regret_bound": regret_bound,
        "minimize": minimize,
        "_inference": inference,
    }
