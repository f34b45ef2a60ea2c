"""New answers are packed, which earlier code cannot read. No table changes."""

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    pass
