"""Imports organizations from a file, a few at a time, so that their calls are not held up."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, timedelta

from psycopg.errors import UniqueViolation
from sqlalchemy import RowMapping
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.billing import intake
from stepmeter.core.checks import UNLIMITED
from stepmeter.core.errors import DatabaseUnavailable, InvalidRequest
from stepmeter.core.text import quoted, shorten
from stepmeter.db import imports, organizations
from stepmeter.records import ImportedOrganization, from_row
from stepmeter.transfer.import_file import File, read_rows, refuse_if_any
from stepmeter.transfer.rows import NO_PLAN, ImportRow

_logger = logging.getLogger("stepmeter")

BATCH = 50
"""The rows of one transaction. A call to one of their organizations waits for it to end."""
MAX_EVENT_SECONDS = 15
MAX_SKIPPED = 10
"""If more rows than this fail, the fault is unlikely to be theirs, and the import stops."""
RECENT = timedelta(days=3)
"""A pack that is no older than this may have been bought after the file was exported."""


class Importer:
    _store: Store

    async def import_csv(
        self, file: File, *, dry_run: bool = False, on_progress: Callable[[int, int], None] | None = None
    ) -> list[ImportedOrganization]:
        """Creates or updates an organization for each row of a CSV file, and returns their balances.

        `file` is a path, or the file's content as bytes. Its figures replace an organization's own, so the
        same file can be imported again, also after a run that was cut off. `dry_run` changes nothing.
        `on_progress` is called with the number of rows that are done, and the number of all rows.

        Raises:
            InvalidRequest: The message names each bad row by its line. Nothing was changed.
            DatabaseUnavailable: The message names the rows that are not done, and why.
        """
        if not isinstance(dry_run, bool):
            raise InvalidRequest("`dry_run` must be True or False.")
        store = self._store
        rows = await asyncio.to_thread(read_rows, store.settings, file, await store.run(organizations.now))
        await store.run(_check_customers, rows)
        look_alikes = await store.run(imports.look_alikes, [row.id for row in rows])
        done: list[ImportedOrganization] = []
        waiting = _WaitingEvents(store)
        skipped: list[str] = []
        batches = deque(rows[first : first + BATCH] for first in range(0, len(rows), BATCH))
        while batches:
            batch = batches.popleft()
            try:
                done += await _import_batch(store, batch, dry_run, waiting, look_alikes)
            except (DatabaseUnavailable, DBAPIError) as error:
                if len(skipped) == MAX_SKIPPED or not await _is_reachable(store):
                    stop = f"The import stopped at line {batch[0].line}. {_cause(error)}"
                    raise _unfinished([*skipped, stop], "The other rows before it", dry_run) from None
                if len(batch) > 1:
                    batches.extendleft([row] for row in reversed(batch))
                else:
                    skipped.append(f"Line {batch[0].line} was skipped. {_cause(error)}")
                continue
            if on_progress:
                on_progress(len(done), len(rows))
        if skipped:
            raise _unfinished(skipped, "All other rows", dry_run)
        if waiting.has_left_some:
            _logger.warning(
                "Many of Stripe's events were waiting for these organizations, and some may still be. The "
                "workers apply those in the background, and `stepmeter billing retry` does it now."
            )
        return done


class _WaitingEvents:
    """Applies the Stripe events that were waiting for imported organizations, for a bounded time in all."""

    def __init__(self, store: Store) -> None:
        self._store, self._seconds = store, 0.0
        self.has_left_some = False

    async def apply(self, customers: Sequence[str], organization_ids: Sequence[str]) -> bool:
        """Returns True if a balance may have changed."""
        if self._seconds > MAX_EVENT_SECONDS:
            self.has_left_some = True
            return False
        started = time.monotonic()
        effect = await intake.retry(self._store, (customers, organization_ids))
        if effect.changed or effect.resolved:
            self._seconds += time.monotonic() - started
        return bool(effect.changed)


async def _check_customers(connection: AsyncConnection, rows: Sequence[ImportRow]) -> None:
    linked = {row.stripe_customer_id: row for row in rows if row.stripe_customer_id}
    refuse_if_any(
        {
            linked[customer].line: f"The Stripe customer {quoted(customer)} already pays for the "
            f"organization {quoted(payer)}. Take it away from that one first."
            for customer, payer in (await imports.payers(connection, list(linked))).items()
            if payer != linked[customer].id
        }
    )


async def _import_batch(
    store: Store,
    rows: Sequence[ImportRow],
    dry_run: bool,
    waiting: _WaitingEvents,
    look_alikes: Mapping[str, str],
) -> list[ImportedOrganization]:
    ids = [row.id for row in rows]
    as_json = f"[{','.join(row.model_dump_json(exclude_none=True) for row in rows)}]"

    async def write(connection: AsyncConnection) -> tuple[Sequence[RowMapping], Sequence[RowMapping]]:
        await organizations.lock_all(connection, ids)
        # A dry run does all the same work and then undoes it, so that it shows the very same balances.
        savepoint = await connection.begin_nested()
        outcomes = await imports.write(connection, as_json, store.rules)
        balances = await organizations.balances(connection, ids, store.rules)
        await (savepoint.rollback() if dry_run else savepoint.commit())
        return outcomes, balances

    outcomes, balances = await store.run(write)
    customers = [row.stripe_customer_id for row in rows] + [each["former_customer"] for each in outcomes]
    if not dry_run and await waiting.apply(list(filter(None, customers)), ids):
        balances = await store.run(organizations.balances, ids, store.rules)
    packs = await store.run(imports.recent_packs, ids, RECENT)
    by_id = {balance["id"]: balance for balance in balances}
    return [
        _result(row, outcome, by_id[row.id], packs.get(row.id), look_alikes.get(row.id))
        for row, outcome in zip(rows, outcomes, strict=True)
        if row.id in by_id
    ]


def _result(
    row: ImportRow,
    outcome: RowMapping,
    balance: RowMapping,
    pack_paid_at: datetime | None,
    look_alike: str | None,
) -> ImportedOrganization:
    notes, used, before = [], balance["allowance_used"], outcome["used_before"]
    if look_alike:
        notes.append(f"It is new, but {quoted(look_alike)} exists. If that is meant, correct the file's id.")
    if row.plan not in (balance["plan"], NO_PLAN):
        notes.append(f"Stripe has it on the plan {balance['plan']}, so the file's {row.plan} was not set.")
    if row.used and row.used > used:
        notes.append(f"Its {row.used:,} used credits belong to another period than the present one.")
    elif outcome["is_present"] and not outcome["is_new"] and used != before:
        notes.append(f"Its used credits were {'lowered' if used < before else 'raised'} from {before:,}.")
    if (extra := outcome["extra"]) and not outcome["is_new"]:
        notes.append(f"Its extra credits were {'lowered' if extra < 0 else 'raised'} by {abs(extra):,}.")
    if pack_paid_at and _may_lack_pack(row, pack_paid_at, outcome["packs_counted_until"]):
        notes.append(
            f"It bought a pack at {pack_paid_at.astimezone(UTC):%Y-%m-%d %H:%M} UTC, which "
            "`extra_credits` must include. If the file is older than that, import a later export."
        )
    left = UNLIMITED if balance["remaining"] is None else balance["remaining"]
    if row.remaining not in (None, left):
        notes.append(f"It has {_figure(left)} credits left, but the file expects {_figure(row.remaining)}.")
    return from_row(
        ImportedOrganization,
        balance,
        line=row.line,
        is_new=outcome["is_new"],
        limit=balance["credit_limit"],
        used=used,
        period_end=balance["ends_at"],
        note=" ".join(notes) or None,
    )


def _may_lack_pack(row: ImportRow, paid_at: datetime, taken_as_counted_until: datetime | None) -> bool:
    """Whether a pack is taken to be in the row's `extra_credits`, although the row does not say so."""
    if taken_as_counted_until is None or paid_at >= taken_as_counted_until:
        return False
    return row.packs_counted_until is None or paid_at >= row.packs_counted_until


def _figure(credits: int | None) -> str:
    return "unlimited" if credits == UNLIMITED else f"{credits:,}"


async def _is_reachable(store: Store) -> bool:
    try:
        await store.run(organizations.now)
    except DatabaseUnavailable:
        return False
    return True


def _cause(error: DatabaseUnavailable | DBAPIError) -> str:
    if isinstance(error, DatabaseUnavailable):
        return error.message
    if isinstance(error.orig, UniqueViolation):
        return "Someone has just given its Stripe customer to another organization."
    # Only the first line, because PostgreSQL's further lines can quote a row.
    return f"PostgreSQL rejects it ({shorten(str(error.orig).splitlines()[0], 200)})."


def _unfinished(problems: Sequence[str], done: str, dry_run: bool) -> DatabaseUnavailable:
    advice = f"{done} are done, and it is safe to import the whole file again."
    if dry_run:
        advice = "This was a dry run, so nothing was changed."
    return DatabaseUnavailable("\n".join([*problems, advice]), retryable=True)
