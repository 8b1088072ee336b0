"""Alembic migrations. A released one is never edited: a changed table or routine takes a new revision."""
