"""`/v1/experiments/{id}/rollouts`: what workers call."""

from contextlib import suppress
from functools import partial
from typing import Any

from anyio import to_thread
from fastapi import Request, Response

from perp_service import answers, metrics, responses
from perp_service.bodies import Received, received
from perp_service.context import Current, Service
from perp_service.problems import documented
from perp_service.requests import LeaseRequest, Submission
from perp_service.routes.common import api_router
from perp_service.storage import experiments, leases, submissions
from perp_service.storage.database import UNAVAILABLE

router = api_router("/experiments/{id}/rollouts", "rollouts")

_PLANNING_SECONDS = 3.0
_INLINE_BYTES = 2**18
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


@router.post("", response_model=responses.LeaseSchema, responses=_NO_WORK | documented(409, 410))
def take_lease(service: Current, id: str, ask: LeaseRequest, request: Request) -> Response:
    """Lease a share of the present round. A client gets the same lease until it answers."""
    one_arm = _is_first_client(request) if ask.one_arm is None else ask.one_arm
    lease = leases.grant(service.database, id, ask.client, ask.max_episodes, one_arm=one_arm)
    if lease is None:
        service.runner.wake("advance")  # Asking may have closed the round.
        return Response(status_code=204, headers={"Retry-After": "1"})
    what = experiments.instructions(service.database, id, lease.round, lease.arm)
    rest = responses.OpenLease.model_validate(lease).model_dump_json()
    return Response(f"{rest[:-1]},{what}}}", media_type="application/json")


@router.put("/{lease}", responses=documented(409), openapi_extra={"requestBody": _ROWS})
async def answer_lease(
    service: Current, id: str, lease: str, request: Request
) -> responses.Receipt:
    """Hand in a lease's episodes, or the first of them. They are counted once, however late."""
    kind = request.headers.get("content-type", "")
    async with received(request, _INLINE_BYTES) as body:
        taken: submissions.Accepted | int | None = None
        if body.file is None and answers.is_plain(body.content):
            inline = partial(_take_small, service, id, lease, body.content, kind)
            taken = await to_thread.run_sync(inline, limiter=service.intake)
        if taken is None:
            apart = partial(_take, service, id, lease, body, kind)
            taken = await service.apart("answers", apart)
    if isinstance(taken, int):
        metrics.SUBMISSIONS.labels("repeated").inc()
        return responses.Receipt(id=lease, episodes=taken)
    await _follow_up(service, id, taken)
    return responses.Receipt(id=lease, episodes=taken.episodes)


@router.delete("/{lease}", status_code=204)
def release_lease(service: Current, id: str, lease: str) -> None:
    """Give a lease back, so that its episodes are offered again at once."""
    leases.release(service.database, id, lease)
    service.runner.wake("webhook", "advance")


def _is_first_client(request: Request) -> bool:
    """The client of release 0.1.0 knows nothing of arms. It has no name, and keys even a lease."""
    agent, key = (request.headers.get(name, "") for name in ("user-agent", "idempotency-key"))
    return agent.startswith("python-httpx/") and len(key) == 32


def _take_small(
    service: Service, experiment_id: str, lease_id: str, content: bytes, kind: str
) -> submissions.Accepted | None:
    """Count a new answer in the server itself. None if the lease has one, of whatever size."""
    with service.database.read() as connection:
        lease = leases.get(connection, experiment_id, lease_id)
    if lease.state == "answered":
        return None
    reader = answers.reader_of(service.database, experiment_id)
    reduced = answers.reduce(
        reader, answers.body_of(content, kind), lease.episodes, service.settings
    )
    return submissions.add(service.database, lease, reduced)


def _take(
    service: Service, experiment_id: str, lease_id: str, body: Received, kind: str
) -> submissions.Accepted | int:
    """Count a new answer, or give the episodes of the stored one that it repeats."""
    content = () if body.file else (body.content,)
    while True:
        with service.database.read() as connection:
            lease = leases.get(connection, experiment_id, lease_id)
        arguments = (*content, service.settings, lease, kind)
        reduced = service.processes.call(answers.take, *arguments, file=body.file)
        if isinstance(reduced, int):
            return reduced
        if accepted := submissions.add(service.database, lease, reduced):
            return accepted


async def _follow_up(service: Service, experiment_id: str, accepted: submissions.Accepted) -> None:
    with suppress(OSError):
        metrics.SUBMISSIONS.labels("late" if accepted.late else "counted").inc()
        metrics.EPISODES.inc(accepted.episodes)
    if accepted.planning:
        # The answer is safe already. Waiting only spares its worker a "no work now".
        with suppress(*UNAVAILABLE):
            await service.wait_for("advance", experiment_id, _PLANNING_SECONDS)
