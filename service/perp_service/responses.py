"""What the service answers. The results' parts are the library's own types."""

from datetime import datetime
from typing import Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from perp_ope.adaptive.course import Mode, Status
from perp_ope.adaptive.outcome import PolicyEstimate, Round
from perp_ope.batch.result import CrossCheck, EpisodeCounts, PolicyResult, ReferenceResult
from perp_ope.errors import Notice
from perp_service.problems import Problem
from perp_service.storage import evaluations

Item = TypeVar("Item")


class _Answer(BaseModel):
    model_config = ConfigDict(from_attributes=True)


class _Created(_Answer):
    id: str
    name: str | None
    created_at: datetime


class Page(_Answer, Generic[Item]):
    """Part of a list."""

    items: list[Item]
    next: str | None = Field(description="Pass it as `after` for more. Null on the last page.")


class Health(_Answer):
    """The service and its database are up."""

    status: Literal["ok"] = "ok"


class Dataset(_Created):
    """An uploaded file."""

    bytes: int
    sha256: str


class Result(_Answer):
    """Every candidate against the reference, as `perp-ope evaluate --format json` prints it."""

    estimator: str = Field(examples=["difference"])
    confidence: float = Field(examples=[0.95])
    horizon: int = Field(examples=[8])
    episodes: EpisodeCounts
    reference: ReferenceResult
    policies: list[PolicyResult]
    recommended: str | None = Field(description="Null where none is better: keep the reference.")
    contenders: list[str] = Field(description="The policies not ruled out as the best.")
    regret_bound: float | None
    warnings: list[Notice]
    cross_checks: list[CrossCheck]


class EvaluationSummary(_Created):
    """An evaluation as it is listed."""

    status: evaluations.Status


class Evaluation(EvaluationSummary):
    """An evaluation, with `result` once it is `done` or `error` if it has `failed`."""

    result: Result | None
    error: Problem | None


class OpenLease(_Answer):
    """A client's share of a round."""

    id: str
    client: str = Field(examples=["worker-1"])
    round: int = Field(examples=[1])
    episodes: int = Field(examples=[500])
    expires_at: datetime = Field(description="When its episodes are offered to others.")


class PolicyRow(BaseModel):
    """The chance of an action. Its other members are the state: `state`, or one for each column."""

    model_config = ConfigDict(
        extra="allow",
        json_schema_extra={
            "examples": [{"step": 1, "state": "busy", "action": "premium", "probability": 0.75}]
        },
    )

    step: int
    action: str
    probability: float


class Lease(OpenLease):
    """Play `policy` for `episodes` episodes."""

    policy: list[PolicyRow]


class Receipt(_Answer):
    """The lease's episodes are on disk, and are counted once."""

    id: str
    episodes: int


class ExperimentSummary(_Created):
    """An experiment as it is listed."""

    status: Status
    best: str = Field(description="The leader so far, and once `finished` the winner.")
    episodes: int = Field(description="All that have been acknowledged.")
    round: int = Field(description="The present round, or the last.")


class Experiment(ExperimentSummary):
    """What an experiment knows, as `Experiment.result()` gives it, and the leases that are out."""

    contenders: list[str]
    regret_bound: float = Field(description="How far `best` may trail the best candidate.")
    warnings: list[Notice]
    mode: Mode
    reference: str
    epsilon: float
    delta: float
    expected_episodes: int | None = Field(description="A forecast of `episodes` at the finish.")
    reward_given_up: float
    estimates: list[PolicyEstimate]
    history: list[Round]
    wanted: int = Field(description="The episodes that the present round asks for.")
    answered: int = Field(description="The episodes that the present round has had.")
    lease_seconds: float
    leases: list[OpenLease]
