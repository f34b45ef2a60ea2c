"""Evaluations: queued by a request, and run as a job."""

from typing import Any

from perp_ope import evaluate
from perp_service import problems, tables
from perp_service.requests import EvaluationRequest
from perp_service.settings import Settings
from perp_service.storage import evaluations, jobs
from perp_service.storage.database import UNAVAILABLE, Database

_MOST_ATTEMPTS = 8


def queue(database: Database, request: EvaluationRequest, key: str | None = None) -> str:
    """Store a request, and give the id under which its result will appear."""
    stored = request.stored()
    return evaluations.add(database, stored, tables.dataset_ids(stored), request.idempotency(key))


def run(database: Database, settings: Settings, job: jobs.Job) -> None:
    """Store the result, or the reason why there is none."""
    if job.attempts > _MOST_ATTEMPTS:
        # It may be what kills the server, and must not do so for ever.
        reason = problems.problem(
            500,
            f"The evaluation was interrupted {_MOST_ATTEMPTS} times, and has been given up. It may "
            "need more memory than the server has: send counts, or set PERP_OPE_MEMORY_LIMIT.",
        )
        evaluations.fail(database, job.subject, reason.model_dump())
        return
    request = evaluations.request_of(database, job.subject)
    try:
        result, report = _evaluate(database, settings, request)
    except UNAVAILABLE:
        raise
    except Exception as error:
        evaluations.fail(database, job.subject, problems.explain(error).model_dump())
    else:
        evaluations.succeed(database, job.subject, result, report)


def _evaluate(
    database: Database, settings: Settings, request: dict[str, Any]
) -> tuple[dict[str, Any], str | None]:
    with tables.arguments(database, request) as given:
        if request.get("report"):
            given.setdefault("cross_checks", True)
        result = evaluate(**given, limits=settings.limits, memory_limit=settings.memory_limit)
    return result.to_dict(), result.to_html() if request.get("report") else None
