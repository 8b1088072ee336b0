"""Keeps refusals and provider failures for the operator, off the step's path.

They are counted in memory and written about once a second, by a thread with a connection of its own.
"""

import asyncio
import logging
import os
import threading
import time
from collections import defaultdict
from dataclasses import replace

from stepmeter.core.errors import (
    ConfigurationError,
    CredentialError,
    ProviderError,
    QuotaExceeded,
    StepmeterError,
)
from stepmeter.core.text import digest, label, shorten, well_formed
from stepmeter.core.wire import Payer
from stepmeter.db import incidents
from stepmeter.db.database import Database
from stepmeter.db.incidents import Occurrence
from stepmeter.settings import Settings

_logger = logging.getLogger(__name__)

_FLUSH_SECONDS = 1
_MAX_FAILED_FLUSHES = 60
_MAX_WAITING = 10_000
# An organization's rows in a minute. After the first number, runs and messages are no longer kept apart,
# and after the second, users are not.
_ROWS_BY_RUN, _ROWS_BY_USER = 20, 60
_LIMITS = {"organization": "organization_limit", "cap": "cap", "plan": "model_not_allowed"}


def cause_of(error: StepmeterError) -> str:
    if isinstance(error, QuotaExceeded):
        return _LIMITS.get(error.budget, f"{error.budget}_budget")
    if isinstance(error, ProviderError):
        return f"provider_{error.kind}"
    if isinstance(error, CredentialError):
        return "credential"
    return "configuration" if isinstance(error, ConfigurationError) else "invalid_request"


class Incidents:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._start_over()

    def _start_over(self) -> None:
        """A forked process does this too. Its parent writes what was waiting, and may have held the lock."""
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._waiting: dict[str, tuple[Occurrence, int]] = {}
        self._minute = 0
        self._keys: defaultdict[str, set[str]] = defaultdict(set)
        self._writer: threading.Thread | None = None
        self._hurry = threading.Event()

    def note(
        self,
        error: StepmeterError,
        payer: Payer,
        namespace: str | None,
        workflow_id: str | None,
        run_id: str,
        *,
        is_observed: bool = False,
    ) -> None:
        """Records a step's error. A call outside workflows has a made-up run, which is left out."""
        incident = Occurrence(
            organization_id=payer["organization_id"],
            cause=cause_of(error),
            message=error.message,
            user_id=payer["user_id"],
            is_observed=is_observed,
        )
        if workflow_id:
            incident = replace(incident, namespace=namespace, workflow_id=workflow_id, run_id=run_id)
        self.record(incident)

    def record(self, incident: Occurrence) -> None:
        """Returns at once, on any thread, and never raises. The message must hold no secret."""
        try:
            incident = _storable(incident)
            if self._process != os.getpid():
                self._start_over()
            with self._lock:
                self._count(*self._merged(incident), 1)
                if self._writer is None or not self._writer.is_alive():
                    self._hurry.clear()
                    writer = threading.Thread(target=self._run, name="stepmeter-incidents", daemon=True)
                    writer.start()
                    self._writer = writer
        except Exception:
            _logger.exception("A refusal or failure could not be kept for the dashboard.")

    async def flush(self) -> None:
        """Writes what is waiting and lets the connection go. A later `record` starts over."""
        if writer := self._writer:
            self._hurry.set()
            await asyncio.to_thread(writer.join, self._settings.database_timeout_seconds)

    def _merged(self, incident: Occurrence) -> tuple[str, Occurrence]:
        minute = int(time.time() // 60)
        if minute != self._minute or len(self._keys) > _MAX_WAITING:
            self._minute = minute
            self._keys.clear()
        keys = self._keys[incident.organization_id]
        common = (minute // 60, incident.organization_id, incident.cause, incident.is_observed)
        for most, *apart in (
            (_ROWS_BY_RUN, incident.user_id, incident.run_id, incident.message),
            (_ROWS_BY_USER, incident.user_id),
        ):
            if (key := digest(*common, *apart)) in keys or len(keys) < most:
                keys.add(key)
                return key, incident
        # Its own message may name a user, whom `forget_user` would not find here.
        message = "Too many users to list one by one."
        return digest(*common), replace(incident, user_id=None, message=message, is_merged=True)

    def _count(self, key: str, incident: Occurrence, count: int) -> None:
        if key in self._waiting or len(self._waiting) < _MAX_WAITING:
            first, so_far = self._waiting.get(key, (incident, 0))
            self._waiting[key] = (
                first if first == incident else replace(first, is_merged=True),
                so_far + count,
            )

    def _run(self) -> None:
        asyncio.run(self._write_until_idle())

    async def _write_until_idle(self) -> None:
        database, failures = Database(self._settings), 0
        try:
            while True:
                is_hurried = self._hurry.wait(_FLUSH_SECONDS)  # Nothing else runs on this loop.
                with self._lock:
                    batch, self._waiting = self._waiting, {}
                    if not batch:
                        self._writer = None
                        return
                try:
                    async with database.transaction() as connection:
                        locked = await incidents.add(connection, batch)
                    if locked:  # Only their incidents are tried again.
                        batch = {key: row for key, row in batch.items() if row[0].organization_id in locked}
                        raise StepmeterError(f"The organizations {sorted(locked)} are locked.")
                    failures = 0
                except Exception as error:
                    failures += 1
                    if is_hurried or failures >= _MAX_FAILED_FLUSHES:
                        _logger.warning("Some refusals and failures will not be on the dashboard: %s", error)
                        continue
                    with self._lock:
                        for key, (incident, count) in batch.items():
                            self._count(key, incident, count)
        finally:
            await database.close()


def _storable(incident: Occurrence) -> Occurrence:
    """Text that PostgreSQL refuses would cost the whole batch."""
    return Occurrence(
        organization_id=label(incident.organization_id),
        cause=label(incident.cause),
        message=shorten(incident.message, 1000),
        user_id=incident.user_id and label(incident.user_id),
        namespace=incident.namespace and label(incident.namespace),
        workflow_id=incident.workflow_id and well_formed(incident.workflow_id),
        run_id=incident.run_id and label(incident.run_id),
        is_observed=incident.is_observed,
    )
