"""What an experiment asks for, and what it reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import pandas as pd

from perp_ope.notices import Notice
from perp_ope.options.metrics import GuardrailStatus
from perp_ope.results.evaluation import GuardrailResult
from perp_ope.results.plain import plain

Status: TypeAlias = Literal["running", "finished", "out_of_budget", "stopped"]


@dataclass(frozen=True, eq=False)
class Request:
    """Play `policy` for `episodes` episodes, and tell the experiment under `id`."""

    id: str
    policy: pd.DataFrame = field(repr=False)
    """Step, state, action and probability, for every step and state. In robust mode, the rules of
    the candidates that have a share, with a `policy` column."""
    episodes: int
    shares: dict[str, float] | None = None
    """In robust mode, draw one candidate for each episode with these chances, and follow it."""

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Request) and (self.id, self.shares) == (other.id, other.shares)
        return same and isinstance(other, Request) and self.policy.equals(other.policy)

    def __hash__(self) -> int:
        return hash(self.id)


@dataclass(frozen=True)
class PolicyEstimate:
    """A policy's value less the reference's. None stands for what is not known yet."""

    policy: str
    difference: float | None
    interval: tuple[float, float] | None
    """Holds for all policies and all rounds at once."""
    contender: bool
    guardrails: Mapping[str, GuardrailStatus] = field(default_factory=dict, hash=False)
    """By the name of the metric."""


@dataclass(frozen=True)
class MetricDifference:
    """A policy against the reference on one metric. None stands for what is not known yet."""

    policy: str
    difference: float | None
    interval: tuple[float, float] | None
    """Holds for all policies and all rounds at once."""
    lift: float | None
    """The difference over the size of the reference's value. None while that could be 0."""
    lift_interval: tuple[float, float] | None


@dataclass(frozen=True)
class MetricEstimate:
    """Every policy on one metric, over the rounds that it shared with the reference."""

    name: str
    reference: float | None
    """The reference's own value."""
    policies: tuple[MetricDifference, ...]


@dataclass(frozen=True)
class Gain:
    """What the pick earns over the reference. None stands for what is not known yet."""

    difference: float | None
    interval: tuple[float, float] | None
    """Holds for all policies and all rounds at once, and so for a winner of the same data."""
    lift: float | None
    """The difference over the size of the reference's value."""


@dataclass(frozen=True)
class Round:
    """One answered request, and how the experiment stood after it."""

    round: int
    requested: int
    episodes: int
    total_episodes: int
    mean_return: float
    reward_given_up: float
    """What the outcome's `best` would have earned in these episodes, less what they did. With
    `minimize`, the other way round."""
    best: str
    regret_bound: float
    eliminated: tuple[str, ...]
    estimates: tuple[PolicyEstimate, ...]
    """Of the policies that were contenders before the round or after it."""


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How an experiment stands."""

    status: Status
    best: str
    """The leader so far. Once `finished`, it is within ε of the best with a risk of δ. With
    guardrails it has passed them all, or else is the reference."""
    episodes: int
    """All that were played for this experiment, without those of a warm start."""
    contenders: tuple[str, ...]
    regret_bound: float
    """An upper confidence bound on how far `best` trails the best candidate."""
    warnings: tuple[Notice, ...]
    mode: str
    reference: str
    epsilon: float
    delta: float
    expected_episodes: int | None
    """A forecast of `episodes` at the finish. None while the data give no grounds for one."""
    reward_given_up: float
    estimates: tuple[PolicyEstimate, ...] = field(repr=False)
    history: tuple[Round, ...] = field(repr=False)
    gain: Gain = Gain(None, None, None)
    assumes: tuple[str, ...] = field(default=(), repr=False)
    """What the risk δ rests on, in plain words."""
    missing: int = 0
    """Episodes that began and were not told. The bounds allow for their worst case."""
    policy: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False, compare=False)
    """`best` as step, state, action and probability: in every listed state, or else as rules."""
    minimize: bool = False
    """Whether less is better. Differences are in the reward's own units either way."""
    metrics: tuple[MetricEstimate, ...] = field(default=(), repr=False)
    guardrails: tuple[GuardrailResult, ...] = field(default=(), repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The outcome as strict JSON."""
        return plain(self)

    def to_frame(self) -> pd.DataFrame:
        """One row for each policy, with its interval as `low` and `high`.

        With metrics it is in long form: the reward's rows, and then each metric's.
        """
        rows = [
            (row.policy, row.difference, *(row.interval or (None, None)), row.contender)
            for row in self.estimates
        ]
        frame = pd.DataFrame(rows, columns=["policy", "difference", "low", "high", "contender"])
        if self.metrics:
            rows_of_metrics = (
                (row.policy, row.difference, *(row.interval or (None, None)), own.contender,
                 metric.name, own.guardrails.get(metric.name))
                for metric in self.metrics
                for row, own in zip(metric.policies, self.estimates, strict=True)
            )  # fmt: skip
            long = [*((*row, "reward", None) for row in rows), *rows_of_metrics]
            frame = pd.DataFrame(long, columns=[*frame, "metric", "guardrail"])
        return frame.astype(dict.fromkeys(["difference", "low", "high"], "float64"))
