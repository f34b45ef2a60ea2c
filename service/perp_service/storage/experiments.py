"""Experiments, their rounds, and the saved state from which the next round is planned.

Every change to an experiment, its leases or its submissions first locks its row in `experiments`.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

from sqlalchemy import Connection, Table, bindparam, func, select

from perp_ope.hosting import Status
from perp_service.errors import NotFoundError
from perp_service.storage import jobs, records
from perp_service.storage.database import Database
from perp_service.storage.schema import definitions, experiments, rounds, snapshots, updates

_CHANGE = experiments.update().where(experiments.c.id == bindparam("experiment"))


@dataclass(frozen=True)
class ExperimentRecord:
    """How far an experiment has got. `episodes` and `submissions` count all that was acknowledged.

    The present round, numbered from 1, asks for `wanted` episodes and has had `answered`.
    """

    id: str
    created_at: float
    name: str | None
    status: Status
    best: str | None
    episodes: int
    submissions: int
    round: int
    wanted: int
    answered: int
    lease_seconds: float
    webhook: dict[str, str] | None

    @property
    def collecting(self) -> bool:
        """Whether the present round still needs episodes."""
        return self.status == "running" and self.answered < self.wanted


@dataclass(frozen=True)
class OpenRound:
    """One request of the experiment. `policy` is its rows as JSON, ready to be sent."""

    request_id: str
    policy: str
    episodes: int


@dataclass(frozen=True)
class Checkpoint:
    """An experiment as it was saved, its result so far, and what it asks for next."""

    state: str
    outcome: dict[str, Any]
    next_round: OpenRound | None


@dataclass(frozen=True)
class Snapshot:
    """The saved experiment, which has been told the submissions up to the number `told`."""

    version: int
    told: int
    state: str


@dataclass(frozen=True)
class Update:
    """One step of an experiment: it was told submissions up to `told`, and perhaps stopped."""

    version: int
    told: int
    stop: bool


def add(
    database: Database,
    request: dict[str, Any],
    reader: dict[str, Any],
    plan: Checkpoint,
    lease_seconds: float,
    idempotency: records.Idempotency | None,
) -> str:
    """Store a new experiment with its first round."""
    experiment_id = records.new_id("ex")
    its = {"experiment_id": experiment_id}

    def add_parts(connection: Connection) -> None:
        definition = {"request": request, "reader": reader, "first_state": plan.state}
        connection.execute(definitions.insert(), its | definition)
        snapshot = {"version": 0, "told": 0, "state": plan.state, "outcome": plan.outcome}
        connection.execute(snapshots.insert(), its | snapshot)
        _follow(connection, lock(connection, experiment_id), plan)

    values = dict.fromkeys(("submissions", "round", "wanted", "answered"), 0) | {
        "id": experiment_id,
        "name": request.get("name"),
        "status": "running",
        "episodes": plan.outcome["episodes"],
        "lease_seconds": lease_seconds,
        "webhook": request.get("webhook"),
    }
    return records.create_once(database, experiments, values, idempotency, add_parts)


def get(connection: Connection, experiment_id: str) -> ExperimentRecord:
    """An experiment as it stands."""
    return records.fetch(connection, ExperimentRecord, experiments, experiment_id)


def lock(connection: Connection, experiment_id: str) -> ExperimentRecord:
    """An experiment as it stands, and will until the transaction ends."""
    return records.fetch(connection, ExperimentRecord, experiments, experiment_id, lock=True)


def change(connection: Connection, progress: ExperimentRecord, **values: Any) -> ExperimentRecord:
    """Set some fields of a locked experiment."""
    connection.execute(_CHANGE, values | {"experiment": progress.id})
    return replace(progress, **values)


def outcome(connection: Connection, experiment_id: str) -> dict[str, Any]:
    """The result as it was when the experiment was last told anything."""
    return dict(_part(connection, snapshots, "outcome", experiment_id))


def definition(
    connection: Connection, experiment_id: str, name: Literal["reader", "request", "first_state"]
) -> Any:
    """One of the things that are fixed when an experiment is made."""
    return _part(connection, definitions, name, experiment_id)


def snapshot(connection: Connection, experiment_id: str) -> Snapshot:
    """The saved experiment."""
    query = records.columns_of(Snapshot, snapshots)
    return Snapshot(*connection.execute(query.filter_by(experiment_id=experiment_id)).one())


def history(connection: Connection, experiment_id: str) -> Sequence[Update]:
    """Every update, in order."""
    query = records.columns_of(Update, updates).filter_by(experiment_id=experiment_id)
    return [Update(*row) for row in connection.execute(query.order_by(updates.c.version))]


@lru_cache(maxsize=16)
def policy(database: Database, experiment_id: str, number: int) -> str:
    """The policy of a round, as JSON. It never changes."""
    query = select(rounds.c.policy).filter_by(experiment_id=experiment_id, number=number)
    with database.read() as connection:
        found: str | None = connection.scalar(query)
    if found is None:
        raise NotFoundError("experiment", experiment_id)
    return found


def save(database: Database, experiment_id: str, update: Update, plan: Checkpoint) -> bool:
    """Store the next version of an experiment. False if another planner did so first."""
    previous = (snapshots.c.experiment_id == experiment_id) & (
        snapshots.c.version == update.version - 1
    )
    step = {"version": update.version, "told": update.told}
    with database.write() as connection:
        progress = lock(connection, experiment_id)
        saved = step | {"state": plan.state, "outcome": plan.outcome}
        if connection.execute(snapshots.update().where(previous), saved).rowcount == 0:
            return False
        connection.execute(
            updates.insert(), step | {"experiment_id": experiment_id, "stop": update.stop}
        )
        _follow(connection, progress, plan)
        if progress.status == "running" and plan.next_round is None:
            # No later round will pick up what came in while this one was being planned.
            jobs.add(connection, "advance", experiment_id)
        elif update.stop:
            notify(connection, get(connection, experiment_id), "experiment.ended")
    return True


def stop(database: Database, experiment_id: str) -> None:
    """Hand out no more leases, and queue the telling of what has come in."""
    with database.write() as connection:
        progress = lock(connection, experiment_id)
        if progress.status == "running":
            change(connection, progress, status="stopped")
            jobs.add(connection, "advance", experiment_id)


def delete(database: Database, experiment_id: str) -> None:
    """Remove an experiment with all that it collected."""
    with database.write() as connection:
        lock(connection, experiment_id)
        connection.execute(experiments.delete().where(experiments.c.id == experiment_id))
        jobs.cancel(connection, experiment_id)


def tally(database: Database) -> dict[str, int]:
    """How many experiments have each status."""
    query = select(experiments.c.status, func.count()).group_by(experiments.c.status)
    with database.read() as connection:
        return dict(connection.execute(query).all())


def notify(
    connection: Connection,
    progress: ExperimentRecord,
    event: Literal["rollouts.wanted", "experiment.ended"],
) -> None:
    """Queue a call of the experiment's webhook, if it has one."""
    if progress.webhook is not None:
        payload = {
            "type": event,
            "experiment": progress.id,
            "status": progress.status,
            "round": progress.round,
            "episodes": progress.episodes,
            "best": progress.best,
            "created": int(time.time()),
        }
        jobs.add(connection, "webhook", progress.id, payload)


def _follow(connection: Connection, progress: ExperimentRecord, plan: Checkpoint) -> None:
    """Open the round that the plan asks for, or end the experiment, unless it has been stopped."""
    progress = change(connection, progress, best=plan.outcome["best"])
    if progress.status != "running":
        return
    if plan.next_round is None:
        ended = change(connection, progress, status=plan.outcome["status"])
        notify(connection, ended, "experiment.ended")
        return
    number, asked = progress.round + 1, plan.next_round
    connection.execute(
        rounds.insert().values(
            experiment_id=progress.id,
            number=number,
            request_id=asked.request_id,
            policy=asked.policy,
        )
    )
    opened = change(connection, progress, round=number, wanted=asked.episodes, answered=0)
    notify(connection, opened, "rollouts.wanted")


def _part(connection: Connection, table: Table, name: str, experiment_id: str) -> Any:
    row = connection.execute(select(table.c[name]).filter_by(experiment_id=experiment_id)).first()
    if row is None:
        raise NotFoundError("experiment", experiment_id)
    return row[0]
