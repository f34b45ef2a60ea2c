"""Evaluations: the request, and then its result or its error."""

import zlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import Connection, select

from perp_ope import InputError
from perp_service.errors import NotFoundError
from perp_service.storage import jobs, records
from perp_service.storage.database import Database
from perp_service.storage.schema import datasets, evaluation_inputs, evaluations

EvaluationStatus = Literal["running", "done", "failed"]


@dataclass(frozen=True)
class EvaluationListing:
    """An evaluation as it is listed."""

    id: str
    created_at: float
    name: str | None
    status: EvaluationStatus


@dataclass(frozen=True)
class EvaluationRecord(EvaluationListing):
    """With `result` once it is done, or with the problem document `error` if it failed."""

    result: dict[str, Any] | None
    error: dict[str, Any] | None


def add(
    database: Database,
    request: object,
    dataset_ids: Collection[str],
    idempotency: records.Idempotency | None,
    name: str | None = None,
) -> str:
    """Store a request and queue its job. Its datasets are held until it has run."""
    evaluation_id = records.new_id("ev")

    def add_parts(connection: Connection) -> None:
        for dataset_id in sorted(set(dataset_ids)):
            query = select(datasets.c.id).where(datasets.c.id == dataset_id)
            if connection.scalar(query.with_for_update(read=True)) is None:
                raise InputError(f"{NotFoundError('dataset', dataset_id)} Upload the file first.")
            held = {"evaluation_id": evaluation_id, "dataset_id": dataset_id}
            connection.execute(evaluation_inputs.insert(), held)
        jobs.add(connection, "evaluate", evaluation_id)

    values = {"id": evaluation_id, "name": name, "status": "running", "request": request}
    return records.create_once(database, evaluations, values, idempotency, add_parts)


def get(database: Database, evaluation_id: str) -> EvaluationRecord:
    """An evaluation as it stands."""
    with database.read() as connection:
        return records.fetch(connection, EvaluationRecord, evaluations, evaluation_id)


def request_of(database: Database, evaluation_id: str) -> dict[str, Any]:
    """What was asked for."""
    return dict(_column(database, evaluation_id, "request"))


def report_of(database: Database, evaluation_id: str) -> str | None:
    """The report's page, if one was asked for and has been made."""
    packed = _column(database, evaluation_id, "report")
    return None if packed is None else zlib.decompress(packed).decode()


def succeed(database: Database, evaluation_id: str, result: object, report: str | None) -> None:
    """Store the result."""
    packed = None if report is None else zlib.compress(report.encode())
    _end(database, evaluation_id, {"status": "done", "result": result, "report": packed})


def fail(database: Database, evaluation_id: str, error: dict[str, Any]) -> None:
    """Store the reason why there is no result."""
    _end(database, evaluation_id, {"status": "failed", "error": error})


def delete(database: Database, evaluation_id: str) -> None:
    """Remove an evaluation. If it is running, that ends it."""

    def remove(connection: Connection) -> None:
        records.fetch(connection, EvaluationListing, evaluations, evaluation_id, lock=True)
        connection.execute(evaluations.delete().where(evaluations.c.id == evaluation_id))
        jobs.cancel(connection, evaluation_id)

    database.free(remove)


def _column(database: Database, evaluation_id: str, name: str) -> Any:
    query = select(evaluations.c[name]).where(evaluations.c.id == evaluation_id)
    with database.read() as connection:
        row = connection.execute(query).first()
    if row is None:
        raise NotFoundError("evaluation", evaluation_id)
    return row[0]


def _end(database: Database, evaluation_id: str, values: dict[str, Any]) -> None:
    running = (evaluations.c.id == evaluation_id) & (evaluations.c.status == "running")
    held = evaluation_inputs.c.evaluation_id == evaluation_id
    with database.write() as connection:
        connection.execute(evaluations.update().where(running), values)
        connection.execute(evaluation_inputs.delete().where(held))
        jobs.cancel(connection, evaluation_id)
