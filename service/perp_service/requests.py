"""What callers send. Types are checked here; what the values mean is checked by the library."""

import hashlib
import json
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    StrictBool,
    StrictInt,
    Tag,
)

from perp_service.storage.records import Idempotency

ID_PATTERN = r"^[a-z]{2}_[0-9a-f]{32}$"


def _whole(value: Any) -> Any:
    """JSON does not tell 8 from 8.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _kind_of_table(value: Any) -> str | None:
    if isinstance(value, list):
        return "ids" if value and isinstance(value[0], str) else "rows"
    return "id" if isinstance(value, str) else None


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Count = Annotated[int, Field(strict=True, ge=1, le=2**53), BeforeValidator(_whole)]
Range = Annotated[list[Number], Field(min_length=2, max_length=2, examples=[[0, 1]])]
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")]
Label = str | StrictBool | StrictInt | Number
Row = dict[str, Any]
Rows = Annotated[list[Row], Field(fail_fast=True)]
DatasetId = Annotated[str, Field(max_length=200, pattern=r"^[^\x00]*$")]
Table = Annotated[
    Annotated[DatasetId, Tag("id")]
    | Annotated[list[DatasetId], Field(min_length=1, max_length=10_000), Tag("ids")]
    | Annotated[Rows, Tag("rows")],
    Discriminator(
        _kind_of_table,
        custom_error_type="table",
        custom_error_message="Input should be a dataset id, a list of ids or a list of row objects",
    ),
    Field(description="A dataset id, a list of ids, or a list of row objects."),
]

_POLICIES: list[Any] = [
    {"policy": "production", "state": "*", "action": "list"},
    {"policy": "busy_premium", "state": "busy", "action": "premium"},
]
_LOG: list[Any] = [
    {"episode": episode, "step": 1, "state": state, "action": action, "reward": reward}
    for episode, (state, action, reward) in enumerate(
        [("busy", "list", 0.7), ("busy", "premium", 1), ("slow", "list", 0), ("busy", "list", 0)]
    )
]


class _Closed(BaseModel):
    """A misspelt option is an error, never ignored."""

    model_config = ConfigDict(extra="forbid")


class Creation(_Closed):
    """A request that makes something."""

    name: Name | None = Field(None, description="A title for lists and pages.")

    def stored(self) -> dict[str, Any]:
        """What was given, leaving the defaults to the library."""
        return self.model_dump(exclude_unset=True)

    def idempotency(self, key: str | None) -> Idempotency | None:
        """The key, bound to this content in whatever order its members came."""
        if key is None:
            return None
        text = json.dumps(self.stored(), sort_keys=True)
        return Idempotency(key, hashlib.sha256(text.encode()).hexdigest())


class EvaluationRequest(Creation):
    """The arguments of `perp_ope.evaluate`."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"logs": _LOG, "policies": _POLICIES, "reference": "production"}]
        }
    )

    logs: Table
    policies: Table
    reference_logs: Table | None = None
    reference: str | None = None
    arm: (
        str | Annotated[list[Label], Field(min_length=2, max_length=2)] | dict[str, Label] | None
    ) = Field(None, examples=["group=control"])
    episode: str | None = None
    step: str | None = None
    state: str | list[str] | None = None
    action: str | None = None
    reward: str | None = None
    propensity: str | None = None
    done: str | None = None
    cluster: str | None = None
    bin: dict[str, list[Number]] | str | list[str] | None = Field(
        None, examples=[{"age": [18, 35, 65]}]
    )
    estimator: Literal["difference", "paper", "model", "pdis", "wpdis", "dr"] = "difference"
    stationary: StrictBool = False
    horizon: Count | None = None
    discount: Number = 1.0
    confidence: Number = 0.95
    reward_range: Range | None = None
    return_range: Range | None = None
    cross_checks: StrictBool | None = None
    encoding: Name | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: str | None = None
    report: StrictBool = Field(False, description="Also make the HTML report.")


class Webhook(_Closed):
    """Where to announce that rollouts are wanted and that the experiment has ended."""

    url: str = Field(max_length=2000, examples=["https://platform.example/hooks/perp-ope"])
    secret: str = Field(min_length=16, max_length=200, description="The key that signs each call.")


class ExperimentRequest(Creation):
    """The arguments of `perp_ope.Experiment`, and how its rounds are shared out."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "policies": _POLICIES,
                    "states": ["slow", "busy"],
                    "actions": ["list", "premium"],
                    "horizon": 1,
                    "reward_range": [0, 1],
                    "epsilon": 0.05,
                }
            ]
        }
    )

    policies: Table
    states: list[Label] | list[dict[str, Label]]
    actions: list[Label]
    horizon: Count
    reward_range: Range
    epsilon: Number
    delta: Number = 0.05
    mode: Literal["practical", "paper"] = "practical"
    reference: str | None = None
    logs: Table | None = Field(None, description="Earlier logs or counts to start from.")
    max_episodes: Count | None = None
    min_batch: Count | None = None
    max_batch: Count | None = None
    forbidden: Table | None = None
    stationary: StrictBool = False
    discount: Number = 1.0
    return_range: Range | None = None
    lease_seconds: Annotated[Number, Field(gt=0, le=1e8)] | None = Field(
        None, description="How long a worker has before its episodes are offered to others."
    )
    webhook: Webhook | None = None


class LeaseRequest(_Closed):
    """A worker asking for work."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"client": "worker-1", "max_episodes": 500}]}
    )

    client: Name = Field(description="A name that no other worker uses.")
    max_episodes: Count | None = Field(None, description="By default, all that the round has left.")


class Submission(_Closed):
    """The episodes played for one lease, as log rows or count rows."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"rows": _LOG}]})

    rows: Rows
