"""`/v1/evaluations`."""

from contextlib import suppress
from typing import Annotated, Any

from fastapi import Query, Request, Response
from fastapi.responses import HTMLResponse
from starlette.concurrency import run_in_threadpool

from perp_service import problems, responses
from perp_service.context import Current
from perp_service.errors import NotFoundError
from perp_service.jobs import evaluating
from perp_service.pages.layout import POLICY
from perp_service.requests import EvaluationRequest
from perp_service.routes.common import After, Key, Limit, api_router, creation, listing, taking
from perp_service.storage import evaluations, records, schema

router = api_router("/evaluations", "evaluations")

Wait = Annotated[
    float, Query(ge=0, le=3600, description="How many seconds to wait for the result.")
]


@router.post(
    "",
    status_code=201,
    response_model=responses.EvaluationSchema,
    responses={202: {"model": responses.EvaluationSchema, "description": "Still running"}},
    openapi_extra=taking(EvaluationRequest),
)
async def create_evaluation(
    service: Current,
    response: Response,
    request: Request,
    wait: Wait = 30,
    key: Key = None,
) -> Any:
    """Compare policies on logs. If that takes longer than `wait`, ask for it again by its id."""
    database = service.database
    checked = await creation(service, request, EvaluationRequest)
    id = await run_in_threadpool(evaluating.queue, database, checked, key)
    await service.wait_for("evaluate", id, wait)
    evaluation = await run_in_threadpool(evaluations.get, database, id)
    if evaluation.error is not None and wait > 0:
        if key is None:
            # Nobody has been told its id, and no retry can come looking for it.
            with suppress(NotFoundError):
                await run_in_threadpool(evaluations.delete, database, id)
        return problems.respond(problems.ProblemSchema(**evaluation.error))
    response.status_code = 201 if evaluation.status == "done" else 202
    response.headers["Location"] = f"{router.prefix}/{id}"
    return evaluation


@router.get("", response_model=responses.Page[responses.EvaluationSummary])
def list_evaluations(service: Current, limit: Limit = 100, after: After = None) -> Any:
    """List evaluations, newest first."""
    found = records.page(
        service.database, evaluations.EvaluationListing, schema.evaluations, limit, after
    )
    return listing(found)


@router.get("/{id}", response_model=responses.EvaluationSchema)
async def read_evaluation(service: Current, id: str, wait: Wait = 0) -> Any:
    """Give an evaluation's status, with its `result` or its `error`."""
    await service.wait_for("evaluate", id, wait)
    return await run_in_threadpool(evaluations.get, service.database, id)


@router.get("/{id}/report", response_class=HTMLResponse)
def read_report(service: Current, id: str) -> Response:
    """Give the self-contained page of a finished evaluation that was made with `report: true`."""
    report = evaluations.report_of(service.database, id)
    if report is None:
        raise NotFoundError("report for the evaluation", id)
    return HTMLResponse(report, headers=POLICY)


@router.delete("/{id}", status_code=204)
def delete_evaluation(service: Current, id: str) -> None:
    """Delete an evaluation. If it is running, that ends it."""
    evaluations.delete(service.database, id)
