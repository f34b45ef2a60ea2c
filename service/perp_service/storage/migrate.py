"""Bringing a database up to this release."""

import logging
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import exc, func, select

from perp_ope import InputError, __version__
from perp_service.storage.database import Database

MIGRATIONS = Path(__file__).parent / "migrations"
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
            found = set(MigrationContext.configure(connection).get_current_heads())
            if unknown := found - known:
                raise InputError(
                    f"The database has schema version {min(unknown)}, which is newer than "
                    f"perp-ope {__version__} knows. It is unchanged. Upgrade perp-ope, or "
                    "restore a back-up."
                )
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
    except exc.DBAPIError as error:
        cause = " ".join(str(error.orig).split())
        raise InputError(f"The database cannot be opened: {cause}") from None
    change = "created" if not found else "opened" if max(known) in found else "upgraded"
    _log.info("database %s", change, extra={"database": database.place, "schema": max(known)})
