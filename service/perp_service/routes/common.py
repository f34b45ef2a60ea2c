"""Parameters and settings that the `/v1` routes share."""

from collections.abc import Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Header, Query

from perp_service.bodies import StrictRoute
from perp_service.problems import documented
from perp_service.requests import ID_PATTERN

Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Any unique text. The same request with the same key makes nothing new.",
    ),
]
Limit = Annotated[int, Query(ge=1, le=1000, description="How many to list.")]
After = Annotated[
    str | None, Query(pattern=ID_PATTERN, description="The `next` of the previous page.")
]


def api_router(path: str, tag: str) -> APIRouter:
    """A router with strict JSON, and the refusals that any request can meet."""
    refusals = documented(400, 401, 403, 404, 413, 415, 422, 500, 503)
    return APIRouter(prefix=f"/v1{path}", tags=[tag], route_class=StrictRoute, responses=refusals)


def listing(found: tuple[Sequence[object], str | None]) -> dict[str, Any]:
    """A page of records."""
    return {"items": found[0], "next": found[1]}
