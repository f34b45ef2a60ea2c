"""Creating an experiment and moving it from round to round. No lock is held while it thinks."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict

from perp_ope.hosting import Answer, HostedExperiment, unpack
from perp_service import responses, tables, webhooks
from perp_service.requests import ExperimentRequest
from perp_service.settings import Settings
from perp_service.storage import experiments, leases, records, schema, submissions
from perp_service.storage.database import Database

_MERGE_EVERY = 64


def create(
    database: Database, settings: Settings, request: ExperimentRequest, key: str | None
) -> str:
    """Store a new experiment with its first round, and give its id."""
    idempotency = request.idempotency(key)
    if earlier := records.created_before(database, schema.experiments, idempotency):
        return earlier
    if request.webhook is not None:
        webhooks.allowed_url(request.webhook.url, settings)
    stored = request.stored()
    with tables.arguments(database, stored) as given:
        experiment = HostedExperiment(**given, limits=settings.limits)
    seconds = request.lease_seconds or settings.lease_seconds
    reader = experiment.reader.state()
    return experiments.add(database, stored, reader, _plan(experiment), seconds, idempotency)


def advance(database: Database, experiment_id: str) -> None:
    """Tell an experiment all that has come in, if it is due to be told, and store its next plan."""
    while True:
        with database.read() as connection:
            progress = experiments.get(connection, experiment_id)
            if progress.collecting:
                return
            saved = experiments.snapshot(connection, experiment_id)
            stop = progress.status == "stopped" and not any(
                update.stop for update in experiments.history(connection, experiment_id)
            )
        if saved.told == progress.submissions and not stop:
            return
        experiment = HostedExperiment.from_json(saved.state)
        fresh = submissions.answers(database, experiment_id, saved.told, progress.submissions)
        tell(experiment, ((request, unpack(sums)) for request, sums in fresh), stop)
        update = experiments.Update(saved.version + 1, progress.submissions, stop)
        if experiments.save(database, experiment_id, update, _plan(experiment)):
            return


def tell(experiment: HostedExperiment, answers: Iterable[tuple[str, Answer]], stop: bool) -> None:
    """Give an experiment the answers to earlier requests, and then those to its open one."""
    by_request: dict[str, list[Answer]] = defaultdict(list)
    for request_id, answer in answers:
        parts = by_request[request_id]
        parts.append(answer)
        if len(parts) == _MERGE_EVERY:
            parts[:] = [Answer.merge(parts)]
    request = experiment.ask()
    present = by_request.pop(request.id, []) if request else []
    for request_id, parts in by_request.items():
        experiment.tell_late(request_id, Answer.merge(parts))
    if request and present:
        experiment.tell(request.id, Answer.merge(present))
    if stop:
        experiment.stop()


def _plan(experiment: HostedExperiment) -> experiments.Checkpoint:
    asked = None
    if (request := experiment.ask()) is not None:
        rows = json.dumps(request.policy.to_dict("records"), separators=(",", ":"), allow_nan=False)
        asked = experiments.OpenRound(request.id, rows, request.episodes)
    return experiments.Checkpoint(experiment.to_json(), experiment.result().to_dict(), asked)


def describe(database: Database, experiment_id: str) -> responses.ExperimentSchema:
    """How an experiment stands at one moment."""
    with database.read() as connection:
        progress = experiments.get(connection, experiment_id)
        outcome = experiments.outcome(connection, experiment_id)
        held = leases.open_now(connection, experiment_id)
    return responses.ExperimentSchema(**outcome | asdict(progress) | {"leases": held})
