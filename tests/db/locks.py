"""Locks that someone else holds, such as an operator in psql."""

from contextlib import contextmanager

import psycopg


@contextmanager
def locked(stepmeter_env, *organization_ids):
    with psycopg.connect(stepmeter_env["STEPMETER_DATABASE_URL"]) as other:
        other.execute(
            "UPDATE stepmeter.organizations SET name = name WHERE id = ANY (%s)", [[*organization_ids]]
        )
        other.execute(
            "SELECT FROM stepmeter.organizations WHERE id = ANY (%s) FOR UPDATE", [[*organization_ids]]
        )
        yield other
