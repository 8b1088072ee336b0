"""Alembic's entry point. `stepmeter.db.schema` hands it a connection that is already in a transaction."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], version_table_schema="stepmeter")
context.run_migrations()
