"""Live experiments, the record of controls, and every experiment's budget and end."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("experiments", _needed("is_live", sa.Boolean, server_default=sa.false()))
    op.add_column("experiments", sa.Column("max_episodes", sa.BigInteger))
    op.add_column("experiments", sa.Column("ended_at", sa.Double))
    op.add_column("definitions", sa.Column("live", sa.JSON(none_as_null=True)))
    _part(
        "controls",
        "number",
        _needed("number", sa.Integer, autoincrement=False),
        _needed("at", sa.Double),
        _needed("action", sa.Text),
        sa.Column("traffic", sa.Double),
        sa.Column("token", sa.Text),
    )
    _part(
        "live_versions",
        "version",
        _needed("version", sa.Integer, autoincrement=False),
        _needed("starts_at", sa.Double),
        _needed("traffic", sa.Double),
        _needed("shares", sa.JSON),
        _needed("otherwise", sa.JSON),
        _needed("request_id", sa.Text),
        _needed("prompt", sa.Boolean),
        sa.Column("interrupts", sa.Double),
    )
    _part(
        "live_looks",
        "number",
        _needed("number", sa.Integer, autoincrement=False),
        _needed("at", sa.Double),
        _needed("sealed", sa.Double),
        _needed("stop", sa.Boolean),
    )
    _part("live_drops", "client", _needed("client", sa.Text), _needed("events", sa.BigInteger))
    op.create_table(
        "live_experiments",
        _needed("number", sa.Integer),
        sa.Column("experiment_id", sa.Text),
        _needed("version", sa.Integer),
        _needed("paused", sa.Boolean),
        _needed("traffic", sa.Double),
        _needed("sealed", sa.Double),
        _needed("enrolled", sa.BigInteger),
        _needed("tallies", sa.JSON),
        sa.PrimaryKeyConstraint("number", name="pk_live_experiments"),
        sa.UniqueConstraint("experiment_id", name="uq_live_experiments_experiment_id"),
        _owned("live_experiments", "experiment_id", "experiments.id", "SET NULL"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "live_episodes",
        _needed("experiment", sa.Integer, autoincrement=False),
        _needed("episode", sa.Text),
        sa.Column("position", sa.Double),
        _needed("closes_at", sa.Double),
        _needed("record", sa.LargeBinary),
        sa.PrimaryKeyConstraint("experiment", "episode", name="pk_live_episodes"),
        _owned("live_episodes", "experiment", "live_experiments.number"),
    )
    order = ["experiment", "position", "closes_at"]
    op.create_index(f"ix_live_episodes_{'_'.join(order)}", "live_episodes", order)
    _fill_in()


def _fill_in() -> None:
    op.execute(
        "UPDATE experiments SET ended_at = COALESCE((SELECT MAX(received_at) FROM submissions "
        "WHERE experiment_id = experiments.id), created_at) "
        "WHERE status NOT IN ('running', 'failed')"
    )
    connection = op.get_bind()
    definitions = sa.table("definitions", sa.column("experiment_id"), sa.column("request", sa.JSON))
    for its in connection.scalars(sa.select(definitions.c.experiment_id)).all():
        request = connection.scalar(sa.select(definitions.c.request).filter_by(experiment_id=its))
        connection.execute(
            sa.text("UPDATE experiments SET max_episodes = :most WHERE id = :its"),
            {"most": (request or {}).get("max_episodes"), "its": its},
        )


def _needed(name: str, kind: Any, **more: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **more)


def _owned(table: str, column: str, owner: str, on: str = "CASCADE") -> sa.ForeignKeyConstraint:
    name = f"fk_{table}_{column}"
    return sa.ForeignKeyConstraint([column], [owner], name=name, ondelete=on)


def _part(table: str, key: str, *columns: sa.Column[Any]) -> None:
    op.create_table(
        table,
        _needed("experiment_id", sa.Text),
        *columns,
        sa.PrimaryKeyConstraint("experiment_id", key, name=f"pk_{table}"),
        _owned(table, "experiment_id", "experiments.id"),
    )
