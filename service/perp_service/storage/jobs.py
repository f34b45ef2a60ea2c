"""A queue of work. A job is added in the transaction that makes it necessary, so none is lost.

A job may run twice, as when its runner dies just before it would have been removed.
"""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

from sqlalchemy import Connection, func, select

from perp_service.storage.database import Database
from perp_service.storage.records import columns_of, new_id
from perp_service.storage.schema import jobs

Kind = Literal["evaluate", "advance", "webhook", "discard"]


@dataclass(frozen=True)
class Job:
    """Work on `subject`, which is an id. `attempts` includes the present one."""

    id: str
    subject: str
    payload: Any
    attempts: int


def add(
    connection: Connection, kind: Kind, subject: str, payload: Any = None, delay: float = 0.0
) -> str:
    """Queue a job, and give its id."""
    job = {"id": new_id("job"), "kind": kind, "subject": subject, "payload": payload}
    connection.execute(jobs.insert(), job | {"attempts": 0, "due_at": time.time() + delay})
    return str(job["id"])


def cancel(connection: Connection, subject: str) -> bool:
    """Remove every job on a subject, and say whether there was one."""
    return connection.execute(jobs.delete().where(jobs.c.subject == subject)).rowcount > 0


def claim(database: Database, kind: Kind, runner: str, seconds: float) -> Job | None:
    """Take the job that has been due longest, for `seconds` unless the claim is extended."""
    due = (jobs.c.kind == kind) & (jobs.c.due_at <= time.time())
    query = columns_of(Job, jobs).where(due).order_by(jobs.c.due_at).limit(1)
    with database.read() as connection:
        if connection.execute(query).first() is None:
            return None
    with database.write() as connection:
        row = connection.execute(query.with_for_update(skip_locked=True)).first()
        if row is None:
            return None
        job = replace(Job(*row), attempts=row.attempts + 1)
        claimed = {"runner": runner, "due_at": time.time() + seconds, "attempts": job.attempts}
        connection.execute(jobs.update().where(jobs.c.id == job.id), claimed)
    return job


def extend(database: Database, ids: Collection[str], runner: str, seconds: float) -> None:
    """Keep the claims on jobs that are still running."""
    mine = jobs.c.id.in_(ids) & (jobs.c.runner == runner)
    with database.write() as connection:
        connection.execute(jobs.update().where(mine), {"due_at": time.time() + seconds})


def put_back(database: Database, job: Job, runner: str, delay: float, attempted: bool) -> None:
    """Give up a claim, so that the job runs again after `delay`."""
    values = {"runner": None, "due_at": time.time() + delay}
    if not attempted:
        values["attempts"] = job.attempts - 1
    mine = (jobs.c.id == job.id) & (jobs.c.runner == runner)
    with database.write() as connection:
        connection.execute(jobs.update().where(mine), values)


def finish(database: Database, job: Job) -> None:
    """Remove a job that has been done."""
    with database.write() as connection:
        connection.execute(jobs.delete().where(jobs.c.id == job.id))


def pending(database: Database, kind: Kind, subject: str) -> bool:
    """Whether any such job is waiting or running."""
    query = select(jobs.c.id).where(jobs.c.kind == kind, jobs.c.subject == subject).limit(1)
    with database.read() as connection:
        return connection.execute(query).first() is not None


def backlog(database: Database) -> dict[str, int]:
    """How many jobs of each kind are waiting or running."""
    with database.read() as connection:
        rows = connection.execute(select(jobs.c.kind, func.count()).group_by(jobs.c.kind))
        return dict(rows.all())
