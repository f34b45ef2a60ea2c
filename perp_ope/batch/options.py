"""The statistical options of an evaluation, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import get_args

from perp_ope.errors import InputError
from perp_ope.estimate.difference import Method

WEIGHTED = ("pdis", "wpdis", "dr")
"""The importance-sampling estimators."""
ESTIMATORS = (*get_args(Method), *WEIGHTED)


@dataclass(frozen=True, kw_only=True)
class Options:
    """What to estimate, and how surely."""

    estimator: str
    stationary: bool
    discount: float
    confidence: float

    def __post_init__(self) -> None:
        if self.estimator not in ESTIMATORS:
            raise InputError(
                f"There is no estimator named {self.estimator!r}. "
                f"Use one of {', '.join(ESTIMATORS)}."
            )
        if self.stationary not in (True, False):
            raise InputError(f"stationary is {self.stationary!r}. Give true or false.")
        if not (isinstance(self.discount, Real) and 0 < self.discount <= 1):
            raise InputError(
                f"The discount is {self.discount!r}. Give a number above 0 and at most 1."
            )
        if not (isinstance(self.confidence, Real) and 0.5 <= self.confidence < 1):
            raise InputError(
                f"The confidence is {self.confidence!r}. "
                "Give a share from 0.5 up to 1, such as 0.95."
            )
