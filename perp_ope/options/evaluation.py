"""The options that say what to estimate, and how surely."""

from dataclasses import dataclass

from perp_ope.options.declaring import option
from perp_ope.options.reading import ReadOptions
from perp_ope.registry import ESTIMATORS
from perp_ope.validation import number

_VALUED = "evaluate plan rehearse experiment"


@dataclass(frozen=True, kw_only=True)
class ValueOptions(ReadOptions):
    """What a policy's value is, and what it is measured from."""

    reference: str | None = option(
        "text", "The policy that others are compared with, and fall back on. "
        "Default: the file's first, or in an evaluation whatever its log shows.",
        f"{_VALUED} simulate", "NAME",
    )
    stationary: bool = option(
        "flag", "Rewards and transitions are the same at every step.", _VALUED, default=False
    )
    discount: float = option(
        "number", "Each step counts this many times the one before.", _VALUED, "G", default=1.0,
        check=number(lambda g: 0 < g <= 1, "a number above 0 and at most 1"),
    )


@dataclass(frozen=True, kw_only=True)
class EvaluationOptions(ValueOptions):
    """Those of `evaluate`."""

    estimator: str = option(
        "text", "The first suits most logs.", "evaluate", default="difference", choices=ESTIMATORS
    )
    confidence: float = option(
        "number", "The level of every interval and verdict.", "evaluate", "LEVEL", default=0.95,
        check=number(lambda level: 0.5 <= level < 1, "a share from 0.5 up to 1, such as 0.95"),
    )
    cross_checks: bool | None = option(
        "flag", "Also run importance sampling. Default: if it is cheap, or for a report.",
        "evaluate",
    )
