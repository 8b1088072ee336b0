"""Alembic migrations. A released one is never edited: change a table or routine in a new revision."""
