"""Alembic's entry point. `migrate.upgrade` supplies a connection that is inside a transaction."""

from alembic import context

from perp_service.storage.migrate import VERSION_TABLE

connection = context.config.attributes["connection"]
context.configure(connection=connection, render_as_batch=True, version_table=VERSION_TABLE)
context.run_migrations()
