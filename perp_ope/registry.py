"""The estimators and the modes. Each is imported on first use, so that `--help` stays quick."""

from importlib import import_module
from typing import Any, NamedTuple


class Estimator(NamedTuple):
    """Where a function from a `Task` to an `Estimate` lives, and what it needs."""

    home: str
    rows: bool = False
    """Whether it needs the log's rows. Otherwise counts will do."""
    reweights: bool = False
    """Whether it weighs by the propensities, which undoes confounding."""
    carries_over: bool = False
    """Whether it allows for a hidden state, so that finding one is no fault."""


ESTIMATORS = {
    "difference": Estimator("estimators.tabular.estimator:with_pooled_logs"),
    "paper": Estimator("estimators.tabular.estimator:as_in_the_paper"),
    "model": Estimator("estimators.tabular.estimator:direct_method"),
    "pdis": Estimator("estimators.importance.estimator:pdis", rows=True, reweights=True),
    "wpdis": Estimator("estimators.importance.estimator:wpdis", rows=True, reweights=True),
    "dr": Estimator("estimators.importance.estimator:dr", rows=True, reweights=True),
    "carryover": Estimator(
        "estimators.carryover.estimator:carryover", rows=True, carries_over=True
    ),
    "mixture": Estimator(
        "estimators.mixture.estimator:mixture", rows=True, reweights=True, carries_over=True
    ),
    "crossfit": Estimator(
        "estimators.crossfit.estimator:crossfit", rows=True, reweights=True, carries_over=True
    ),
}
BY_ROW = {
    "crossfit": "estimators.crossfit.estimator:crossfit",
    "dr": "estimators.crossfit.estimator:crossfit",
    "pdis": "estimators.crossfit.estimator:pdis",
}
"""The estimators that features, and policies that decide row by row, can have."""
CROSS_CHECKS = ("pdis", "wpdis", "dr")
"""The estimators that run beside the chosen one."""

MODES = {
    "robust": "adaptive.strategies.robust.loop:RobustStrategy",
    "practical": "adaptive.strategies.practical.loop:PracticalStrategy",
    "paper": "adaptive.strategies.paper.loop:PaperStrategy",
}
"""Where each mode's `Strategy` lives."""


def load(home: str) -> Any:
    """What `module:name` stands for."""
    module, _, name = home.partition(":")
    return getattr(import_module(f"perp_ope.{module}"), name)
