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
    create_model,
)

from perp_ope.options import Form, options_of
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
Bounds = Annotated[list[Number], Field(min_length=2, max_length=2, examples=[[0, 1]])]
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")]
Label = str | StrictBool | StrictInt | Number
JsonRow = dict[str, Any]
JsonRows = Annotated[list[JsonRow], Field(fail_fast=True)]
DatasetId = Annotated[str, Field(max_length=200, pattern=r"^[^\x00]*$")]
TableField = Annotated[
    Annotated[DatasetId, Tag("id")]
    | Annotated[list[DatasetId], Field(min_length=1, max_length=10_000), Tag("ids")]
    | Annotated[JsonRows, Tag("rows")],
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


_TYPES: dict[Form, Any] = {
    "columns": str | list[str],
    "pair": str | Annotated[list[Label], Field(min_length=2, max_length=2)] | dict[str, Label],
    "pairs": dict[str, list[Number]] | str | list[str],
    "flag": StrictBool,
    "whole": Count,
    "number": Number,
    "span": Bounds,
    "table": TableField,
    "tables": TableField,
    "labels": list[Label],
    "states": list[Label] | list[dict[str, Label]],
}


def _taking(command: str) -> type[Creation]:
    """A request with a member for each of a command's options."""
    members: dict[str, Any] = {}
    for name, option in options_of(command).items():
        kind = Literal[tuple(option.choices)] if option.choices else _TYPES.get(option.form, str)
        default = ... if option.is_required(command) else option.default
        if option.remote:
            members[name] = (
                kind | None if default is None else kind,
                Field(default, description=option.help),
            )
    return create_model(command, __base__=Creation, **members)


class EvaluationRequest(_taking("evaluate")):  # type: ignore[misc]
    """The arguments of `perp_ope.evaluate`."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"logs": _LOG, "policies": _POLICIES, "reference": "production"}]
        }
    )

    report: StrictBool = Field(False, description="Also make the HTML report.")


class Webhook(_Closed):
    """Where to announce that rollouts are wanted and that the experiment has ended."""

    url: str = Field(max_length=2000, examples=["https://platform.example/hooks/perp-ope"])
    secret: str = Field(min_length=16, max_length=200, description="The key that signs each call.")


class ExperimentRequest(_taking("experiment")):  # type: ignore[misc]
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

    rows: JsonRows
