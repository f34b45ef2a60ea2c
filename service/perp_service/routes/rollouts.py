"""`/v1/experiments/{id}/rollouts`: what workers call."""

from contextlib import suppress
from typing import Any

from anyio import to_thread
from fastapi import Request, Response
from starlette.concurrency import run_in_threadpool

from perp_service import answers, metrics, responses
from perp_service.context import Current, Service
from perp_service.errors import ConflictError
from perp_service.problems import documented
from perp_service.requests import LeaseRequest, Submission
from perp_service.routes.common import api_router
from perp_service.storage import leases, submissions
from perp_service.storage.database import UNAVAILABLE

router = api_router("/experiments/{id}/rollouts", "rollouts")

_PLANNING_SECONDS = 3.0
_NO_WORK: dict[int | str, dict[str, Any]] = {
    204: {
        "description": "No work now",
        "headers": {"Retry-After": {"schema": {"type": "integer"}, "required": True}},
    }
}
_ROWS = {
    "required": True,
    "content": {
        "application/json": {"schema": Submission.model_json_schema()},
        "text/csv": {
            "schema": {"type": "string"},
            "example": "episode,step,state,action,reward\n1,1,busy,list,0.7\n",
        },
    },
}


@router.post("", response_model=responses.LeaseSchema, responses=_NO_WORK | documented(410))
async def take_lease(service: Current, id: str, request: LeaseRequest) -> Response:
    """Lease a share of the present round. A client gets the same lease until it answers."""
    granted = await run_in_threadpool(
        leases.grant, service.database, id, request.client, request.max_episodes
    )
    if granted is None:
        return Response(status_code=204, headers={"Retry-After": "1"})
    lease, policy = granted
    # The policy can be megabytes, and is stored as JSON, so it is not parsed on its way out.
    rest = responses.OpenLease.model_validate(lease).model_dump_json()
    return Response(f'{rest[:-1]},"policy":{policy}}}', media_type="application/json")


@router.put("/{lease}", responses=documented(409), openapi_extra={"requestBody": _ROWS})
async def answer_lease(
    service: Current, id: str, lease: str, request: Request
) -> responses.Receipt:
    """Hand in a lease's episodes, or the first of them. They are counted once, however late."""
    body = answers.body_of(await request.body(), request.headers.get("content-type", ""))
    intake = service.intake(len(body.content))
    taken = await to_thread.run_sync(_take_in, service, id, lease, body, limiter=intake)
    if isinstance(taken, submissions.Accepted):
        await _follow_up(service, id, taken)
    else:
        metrics.SUBMISSIONS.labels("repeated").inc()
    return responses.Receipt(id=lease, episodes=taken.episodes)


@router.delete("/{lease}", status_code=204)
def release_lease(service: Current, id: str, lease: str) -> None:
    """Give a lease back, so that its episodes are offered again at once."""
    leases.release(service.database, id, lease)
    service.runner.wake("webhook")


def _take_in(
    service: Service, experiment_id: str, lease_id: str, body: submissions.Body
) -> submissions.Accepted | submissions.Stored:
    """Count a new answer, or give the stored one that it repeats."""
    taken: submissions.Accepted | submissions.Stored | None
    with service.database.read() as connection:
        lease = leases.get(connection, experiment_id, lease_id)
        taken = submissions.find(connection, lease) if lease.state == "answered" else None
    if taken is None:
        reader = answers.reader_of(service.database, experiment_id)
        reduced = answers.reduce(reader, body, lease.episodes, service.settings)
        taken = submissions.add(service.database, lease, body, reduced)
    if isinstance(taken, submissions.Stored) and not answers.same(body, taken.body):
        raise ConflictError(
            "This lease has been answered with other content, which stands. Take a new lease "
            "for further episodes."
        )
    return taken


async def _follow_up(service: Service, experiment_id: str, accepted: submissions.Accepted) -> None:
    metrics.SUBMISSIONS.labels("late" if accepted.late else "counted").inc()
    metrics.EPISODES.inc(accepted.episodes)
    if accepted.planning:
        # The answer is safe already. Waiting only spares its worker a "no work now".
        with suppress(*UNAVAILABLE):
            await service.wait_for("advance", experiment_id, _PLANNING_SECONDS)
