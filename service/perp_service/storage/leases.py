"""Leases: each a client's share of one round. Only open leases are ever searched."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Literal

from sqlalchemy import Connection, bindparam, func, select

from perp_service.errors import NotFoundError, OverError
from perp_service.storage import experiments, records
from perp_service.storage.database import Database
from perp_service.storage.schema import leases


@dataclass(frozen=True)
class LeaseRecord:
    """An `open` lease keeps its episodes from other clients until `expires_at`."""

    id: str
    experiment_id: str
    round: int
    client: str
    state: Literal["open", "expired", "answered"]
    episodes: int
    expires_at: float


_OF_EXPERIMENT = records.columns_of(LeaseRecord, leases).filter_by(
    experiment_id=bindparam("experiment")
)
_BY_ID = _OF_EXPERIMENT.filter_by(id=bindparam("lease"))
_HELD = _OF_EXPERIMENT.filter_by(holder=bindparam("client"))
_OPEN = _OF_EXPERIMENT.filter_by(state="open").where(leases.c.expires_at > bindparam("now"))
_CLAIMED = _OPEN.filter_by(round=bindparam("round")).with_only_columns(func.sum(leases.c.episodes))
_ADD = leases.insert()
_CHANGE = leases.update().where(leases.c.id == bindparam("lease"))


def get(connection: Connection, experiment_id: str, lease_id: str) -> LeaseRecord:
    """One of an experiment's leases."""
    row = connection.execute(_BY_ID, {"experiment": experiment_id, "lease": lease_id}).first()
    if row is None:
        experiments.get(connection, experiment_id)
        raise NotFoundError("lease of this experiment", lease_id)
    return LeaseRecord(*row)


def open_now(connection: Connection, experiment_id: str) -> Sequence[LeaseRecord]:
    """The leases that are neither answered nor expired, oldest first."""
    rows = connection.execute(_OPEN, {"experiment": experiment_id, "now": time.time()})
    return sorted((LeaseRecord(*row) for row in rows), key=lambda lease: lease.id)


def grant(
    database: Database, experiment_id: str, client: str, max_episodes: int | None
) -> tuple[LeaseRecord, str] | None:
    """The client's lease and its policy: the one that it holds, or a share of what is unclaimed."""
    with database.write() as connection:
        progress = experiments.lock(connection, experiment_id)
        if progress.status != "running":
            raise OverError(f"The experiment is over: its status is {progress.status}.")
        row = connection.execute(_HELD, {"experiment": experiment_id, "client": client}).first()
        lease = None if row is None else LeaseRecord(*row)
        if lease is None or lease.expires_at <= time.time():
            lease = _fresh(connection, progress, client, max_episodes, lease)
    if lease is None:
        return None
    return lease, experiments.policy(database, experiment_id, lease.round)


def close(connection: Connection, lease: LeaseRecord) -> None:
    """Mark a lease as answered, which frees its client to take another."""
    connection.execute(_CHANGE, {"lease": lease.id, "state": "answered", "holder": None})


def release(database: Database, experiment_id: str, lease_id: str) -> None:
    """End a lease early, so that its episodes are offered again. It can still be answered."""
    with database.write() as connection:
        progress = experiments.lock(connection, experiment_id)
        lease = get(connection, experiment_id, lease_id)
        if lease.state == "open":
            ended = {"state": "expired", "holder": None, "expires_at": time.time()}
            connection.execute(_CHANGE, {"lease": lease.id} | ended)
            _offer_again(connection, progress, [lease.round])


def expire(database: Database) -> None:
    """Note the leases whose time has run out, and tell the webhooks that there is work again."""
    overdue = (leases.c.state == "open") & (leases.c.expires_at <= time.time())
    with database.read() as connection:
        owners = connection.scalars(select(leases.c.experiment_id).where(overdue).distinct()).all()
    for experiment_id in owners:
        its = overdue & (leases.c.experiment_id == experiment_id)
        with database.write() as connection:
            try:
                progress = experiments.lock(connection, experiment_id)
            except NotFoundError:
                continue
            rounds = connection.scalars(select(leases.c.round).where(its)).all()
            connection.execute(leases.update().where(its), {"state": "expired"})
            _offer_again(connection, progress, rounds)


def _offer_again(
    connection: Connection, progress: experiments.ExperimentRecord, rounds: Sequence[int]
) -> None:
    if progress.collecting and progress.round in rounds:
        experiments.notify(connection, progress, "rollouts.wanted")


def _fresh(
    connection: Connection,
    progress: experiments.ExperimentRecord,
    client: str,
    max_episodes: int | None,
    expired: LeaseRecord | None,
) -> LeaseRecord | None:
    """Renew the client's expired lease while its episodes are unclaimed, or else make a new one."""
    present = {"experiment": progress.id, "round": progress.round, "now": time.time()}
    claimed = int(connection.scalar(_CLAIMED, present) or 0)
    unclaimed = progress.wanted - progress.answered - claimed
    if unclaimed <= 0:
        return None
    expires_at = time.time() + progress.lease_seconds
    if expired is not None:
        if expired.round == progress.round and expired.episodes <= unclaimed:
            renewed = {"lease": expired.id, "state": "open", "expires_at": expires_at}
            connection.execute(_CHANGE, renewed)
            return replace(expired, state="open", expires_at=expires_at)
        connection.execute(_CHANGE, {"lease": expired.id, "holder": None})
    episodes = min(unclaimed, max_episodes or unclaimed)
    lease = LeaseRecord(
        records.new_id("ls"), progress.id, progress.round, client, "open", episodes, expires_at
    )
    connection.execute(_ADD, asdict(lease) | {"holder": client})
    return lease
