"""Bringing a database up to this release."""

import logging
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, exc, func, inspect, select

from perp_ope import InputError, __version__
from perp_service.storage.database import Database

MIGRATIONS = Path(__file__).parent / "migrations"
VERSION_TABLE = "perp_ope_version"
_FIRST_TABLES = {"definitions", "evaluation_inputs", "experiments", "leases", "snapshots"}
_LOCK = int.from_bytes(b"perp-ope")
_log = logging.getLogger(__name__)


def upgrade(database: Database, migrations: Path = MIGRATIONS) -> None:
    """Create or upgrade the tables in one transaction. Refuse a later release's database."""
    config = Config()
    config.set_main_option("script_location", str(migrations).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    try:
        with database.write() as connection:
            if not database.is_sqlite:
                connection.execute(select(func.pg_advisory_xact_lock(_LOCK)))
            config.attributes["connection"] = connection
            _carry_over(connection, config)
            found = _versions(connection, VERSION_TABLE)
            if unknown := found - known:
                raise InputError(
                    f"The database has schema version {min(unknown)}, which is newer than "
                    f"perp-ope {__version__} knows. It is unchanged. Upgrade perp-ope, or "
                    "restore a back-up."
                )
            command.upgrade(config, "head")
    except exc.DBAPIError as error:
        cause = " ".join(str(error.orig).split())
        raise InputError(f"The database cannot be opened: {cause}") from None
    change = "created" if not found else "opened" if max(known) in found else "upgraded"
    _log.info("database %s", change, extra={"database": database.place, "schema": max(known)})


def _carry_over(connection: Connection, config: Config) -> None:
    """Release 0.1.0 kept its version in Alembic's default table, which others use too."""
    tables = set(inspect(connection).get_table_names())
    if VERSION_TABLE in tables or not tables >= _FIRST_TABLES:
        return
    command.stamp(config, "0002")  # Its two versions have the same tables.
    # It made its tables only where that one was empty, so beside them such a row is its own.
    if _versions(connection, "alembic_version") in ({"0001"}, {"0002"}):
        connection.exec_driver_sql("DROP TABLE alembic_version")


def _versions(connection: Connection, table: str) -> set[str]:
    context = MigrationContext.configure(connection, opts={"version_table": table})
    return set(context.get_current_heads())
