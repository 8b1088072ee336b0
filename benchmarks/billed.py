"""Reads what a managed host would bill: Temporal's actions, and PostgreSQL's transactions."""

from collections import Counter
from contextlib import closing
from http.client import HTTPConnection
from typing import Any

import psycopg

from stepmeter.dev.ports import HOST
from stepmeter.dev.temporal import LocalTemporal


def actions(temporal: LocalTemporal) -> Counter[str]:
    """The development server's `action` metric so far, by type, for the namespace `default`."""
    with closing(HTTPConnection(HOST, temporal.metrics_port, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
    counts: Counter[str] = Counter()
    for line in lines:
        if line.startswith("action{") and 'namespace="default"' in line:
            counts[line.partition('action_type="')[2].partition('"')[0]] += int(float(line.split()[-1]))
    return counts


def without_scheduler(counts: Counter[str]) -> Counter[str]:
    """Leaves out the bookkeeping of the server's own workflow behind each schedule, which the metric shows.

    Use it only while nothing else runs, since other workflows make markers too. Starts and activities stay.
    """
    own = ("BatchMarkers", "ModifyWorkflowProperties", "UpsertWorkflowSearchAttributes")
    return Counter({kind: n for kind, n in counts.items() if kind.removeprefix("command_") not in own})


def transactions(connection: psycopg.Connection[Any], database: str) -> int:
    """A database's transactions so far. PostgreSQL reports each up to ten seconds late."""
    query = "SELECT xact_commit + xact_rollback FROM pg_stat_database WHERE datname = %s"
    [(count,)] = connection.execute(query, [database])
    return int(count)
