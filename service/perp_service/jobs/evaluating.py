"""Evaluations: queued by a request, and run as a job."""

import json

from perp_ope import evaluate
from perp_service import tables
from perp_service.jobs.processes import Processes, reading
from perp_service.jobs.runner import Watch
from perp_service.requests import Checked
from perp_service.settings import Settings
from perp_service.storage import evaluations, jobs
from perp_service.storage.database import Database, JsonText


def queue(database: Database, request: Checked, key: str | None = None) -> str:
    """Store a request, and give the id under which its result will appear."""
    idempotency = request.idempotency(key)
    return evaluations.add(database, request.text, request.datasets, idempotency, request.name)


def run(
    database: Database, processes: Processes, settings: Settings, job: jobs.Job, watch: Watch
) -> None:
    """Store the result."""
    result, report = processes.call(_evaluate, settings, job.subject, watch=watch)
    evaluations.succeed(database, job.subject, result, report)


def _evaluate(settings: Settings, evaluation_id: str) -> tuple[JsonText, str | None]:
    database = reading(settings.database_url)
    request = evaluations.request_of(database, evaluation_id)
    with tables.arguments(database, request) as given:
        if request.get("report"):
            given.setdefault("cross_checks", True)
        result = evaluate(**given, limits=settings.limits, memory_limit=settings.memory_limit)
    text = JsonText(json.dumps(result.to_dict()))
    return text, result.to_html() if request.get("report") else None
