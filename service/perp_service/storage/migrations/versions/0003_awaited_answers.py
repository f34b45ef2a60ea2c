"""Rounds wait for their leases, leases may be for one arm, and jobs can fail and give way."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    for table, name, kind in (
        ("experiments", "outstanding", sa.BigInteger),
        ("experiments", "lost", sa.BigInteger),
        ("rounds", "slowest", sa.Double),
        ("jobs", "spent", sa.Double),
        ("jobs", "crashes", sa.Integer),
    ):
        op.add_column(table, sa.Column(name, kind(), nullable=False, server_default="0"))
    op.add_column("experiments", sa.Column("answer_seconds", sa.Double()))
    op.add_column("experiments", sa.Column("bound_lost", sa.Boolean()))
    op.add_column("experiments", sa.Column("error", sa.JSON(none_as_null=True)))
    op.add_column("updates", sa.Column("unanswered", sa.JSON(none_as_null=True)))
    op.add_column("rounds", sa.Column("shares", sa.JSON(none_as_null=True)))
    op.add_column("leases", sa.Column("arm", sa.JSON(none_as_null=True)))
    # A round that is still collecting waits for its leases. Those of closed rounds are lost.
    op.execute(
        "UPDATE leases SET state = 'lost' WHERE state IN ('open', 'expired') AND NOT EXISTS ("
        "SELECT 1 FROM experiments e WHERE e.id = leases.experiment_id "
        "AND e.round = leases.round AND e.status = 'running' AND e.answered < e.wanted)"
    )
    its = "SELECT COALESCE(SUM(episodes), 0) FROM leases WHERE experiment_id = experiments.id"
    op.execute(
        f"UPDATE experiments SET lost = ({its} AND state = 'lost'), "
        f"outstanding = ({its} AND state IN ('open', 'expired'))"
    )
