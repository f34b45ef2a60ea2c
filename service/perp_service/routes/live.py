"""What an app calls for a live experiment, by this service's own protocol or by OpenFeature's."""

import re
from functools import lru_cache, partial
from typing import Annotated, Any

from anyio import to_thread
from fastapi import APIRouter, Header, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic_core import to_json
from starlette.concurrency import run_in_threadpool
from starlette.types import ASGIApp, Receive, Scope, Send

from perp_ope import InputError
from perp_service import problems
from perp_service.bodies import parse_json
from perp_service.context import Current, Service
from perp_service.errors import ConflictError, NotFoundError
from perp_service.live import joining, store
from perp_service.live.messages import DecisionRequest, DecisionSchema, EventBatch, Fates
from perp_service.problems import documented
from perp_service.routes.common import api_router, check_json, taking
from perp_service.storage.database import Database

router = api_router("/experiments/{id}", "live traffic")
open_feature = APIRouter(prefix="/ofrep/v1", include_in_schema=False)
_DECISIONS = re.compile(r"/v1/experiments/([^/]+)/decisions")


@router.post(
    "/decisions",
    response_model=DecisionSchema,
    responses=documented(409),
    openapi_extra=taking(DecisionRequest),
)
async def decide(id: str, request: Request) -> Response:
    """Give an episode's action at a step, and store it. Asked again, it gives the same."""
    check_json(request)
    ask = DecisionRequest.of(parse_json(await request.body()))
    return _json(await request.app.state.service.decisions.decide(id, ask))


class Shortcut:
    """Middleware that calls `decide` itself, as FastAPI's routing costs more than a decision."""

    def __init__(self, app: ASGIApp) -> None:
        self._app, self._route = app, router.routes[0]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "POST" and (found := _DECISIONS.fullmatch(scope["path"])):
            scope["route"] = self._route
            await (await decide(found[1], Request(scope, receive)))(scope, receive, send)
        else:
            await self._app(scope, receive, send)


@router.post(
    "/events", response_model=Fates, responses=documented(409), openapi_extra=taking(EventBatch)
)
async def take_events(service: Current, id: str, request: Request) -> Response:
    """Take rewards, ends and local decisions, in any order. Each is counted once."""
    check_json(request)
    take = partial(_take, service.database, id, await request.body())
    return await to_thread.run_sync(take, limiter=service.events)


@router.get(
    "/assignment",
    response_model=dict[str, Any],
    responses={304: {"description": "It has not changed"}} | documented(409),
)
def read_assignment(
    service: Current, id: str, if_none_match: Annotated[str, Header()] = ""
) -> Response:
    """Give all that a client needs to decide locally."""
    with service.database.read() as connection:
        live = store.get(connection, id)
    headers = {"ETag": f'"{live.version}"'}
    if headers["ETag"] in (tag.strip().removeprefix("W/") for tag in if_none_match.split(",")):
        return Response(status_code=304, headers=headers)
    version, text = _assignment(service.database, id, live.version)
    return Response(text, headers={"ETag": f'"{version}"'}, media_type="application/json")


@open_feature.post("/evaluate/flags/{key}")
async def evaluate_flag(service: Current, key: str, request: Request) -> Response:
    """The flag is an experiment, and its value is the action."""

    def failure(status: int, code: str, error: Exception) -> Response:
        detail = problems.explain(error).detail
        return _json({"key": key, "errorCode": code, "errorDetails": detail}, status)

    try:
        body = parse_json(await request.body())
    except InputError as error:
        return failure(400, "PARSE_ERROR", error)
    context = body.get("context") if isinstance(body, dict) else None
    if not isinstance(context, dict) or context.get("targetingKey") in (None, ""):
        cause = InputError("The context needs a targetingKey, which is the episode.")
        return failure(400, "TARGETING_KEY_MISSING", cause)
    try:
        decision = await service.decisions.decide(key, await _asked(service, key, context))
    except (NotFoundError, ConflictError) as error:
        return failure(404, "FLAG_NOT_FOUND", error)
    except (InputError, RequestValidationError) as error:
        return failure(400, "INVALID_CONTEXT", error)
    return _json(
        {
            "key": key,
            "value": decision["action"],
            "variant": decision["arm"],
            "reason": "SPLIT" if decision["enrolled"] else "DEFAULT",
            "metadata": {name: decision[name] for name in ("probability", "enrolled")},
        }
    )


async def _asked(service: Service, key: str, context: dict[str, Any]) -> DecisionRequest:
    """A context is shared by all of an app's flags, so its other members are no fault."""
    ask = {"episode": context["targetingKey"], "started_at": context.get("started_at")}
    if "step" in context:
        ask["step"] = context["step"]
    elif (await run_in_threadpool(store.terms_of, service.database, key)).horizon == 1:
        ask["step"] = 1
    state = context["state"] if isinstance(context.get("state"), dict) else context
    return DecisionRequest.of(ask | {"state": state})


def _take(database: Database, experiment_id: str, content: bytes) -> Response:
    batch = EventBatch.of(parse_json(content))
    fates = joining.take_events(database, experiment_id, batch.events, batch.dropped)
    return _json({"events": fates})


@lru_cache(maxsize=8)
def _assignment(database: Database, experiment_id: str, _at_least: int) -> tuple[int, bytes]:
    terms = store.terms_of(database, experiment_id)
    with database.read() as connection:
        live = store.get(connection, experiment_id)
        return live.version, to_json(store.assignment(connection, terms, live))


def _json(document: object, status: int = 200) -> Response:
    return Response(to_json(document), status, media_type="application/json")
