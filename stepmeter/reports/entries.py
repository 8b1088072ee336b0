"""Lists the books' entries: an organization's, or those that explain what a workflow cost."""

import re
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from datetime import UTC, date, datetime, timedelta

from sqlalchemy import RowMapping

from stepmeter.accounts.quota import Quota
from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.db import books, entries, organizations
from stepmeter.db.entries import EntryFilter, Place
from stepmeter.db.refunds import Choice, of_workflow
from stepmeter.records import from_row
from stepmeter.reports import date_ranges
from stepmeter.reports.csv_source import CsvSource
from stepmeter.reports.listings import stored_workflow_id
from stepmeter.stats import BookEntry, Explanation

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_CURSOR = re.compile(r"([0-9]{1,17})_(-?[0-9]{1,10})_([0-9]{1,18})")
# A new column goes last, because readers may go by position.
_COLUMNS = (
    *("id", "recorded_at", "organization_id", "kind", "source", "credits", "calls", "grant_id", "refill"),
    *("user_id", "team", "provider", "model", "namespace", "workflow_id", "run_id", "root_workflow_id"),
    *("idempotency_key", "ran_at", "charge_id", "replacement_grant_id", "reason", "is_pending"),
)


class QuotaWithEntries(Quota):
    """What `Stepmeter.quota` returns: an organization's quota, with the ways to read its entries."""

    async def entries(
        self,
        *,
        days: int | None = None,
        period_start: date | datetime | None = None,
        period_end: date | datetime | None = None,
        workflow_id: str | None = None,
        before: str | None = None,
        limit: int = 100,
    ) -> list[BookEntry]:
        """One page of entries, newest first. For the next, pass the last one's `cursor` as `before`.

        Steps that are not committed yet are included. `workflow_id` keeps one workflow with its children.
        Without `days` or a date, the list goes back to the beginning of the books.
        """
        place, limit = _place(before), checks.page_size(limit)
        chosen = await self._chosen(days, period_start, period_end, workflow_id)
        return [_entry(row) for row in await self._store.run(entries.page, chosen, place, limit)]

    async def export_entries_csv(
        self,
        *,
        days: int | None = None,
        period_start: date | datetime | None = None,
        period_end: date | datetime | None = None,
        workflow_id: str | None = None,
    ) -> AsyncIterator[str]:
        """All those entries as CSV, oldest first, in chunks of whole lines. The first is the header."""
        chosen = await self._chosen(days, period_start, period_end, workflow_id)
        source = CsvSource(entries.last_id, entries.pending_rows, entries.committed_rows)
        async for chunk in source.chunks(self._store, chosen, _COLUMNS, _cells):
            yield chunk

    async def _chosen(
        self, days: int | None, start: date | None, end: date | None, workflow_id: str | None
    ) -> EntryFilter:
        """Checks what was asked for, and books the expiries that have come."""
        workflow = None if workflow_id is None else _workflow(workflow_id)
        async with self._store.organization(self._id) as (connection, _):
            now = await organizations.now(connection)
        span = date_ranges.if_given(now, days, start, end)
        await books.catch_up(self._store.database, now, self._id)
        return EntryFilter(self._id, workflow, *span)


class Explanations:
    _store: Store

    async def explain(
        self, workflow_id: str, *, run_id: str | None = None, organization_id: checks.Id | None = None
    ) -> Explanation:
        """What a workflow and its children were charged, for what, and what was refunded, however long ago.

        It covers every run with that id, of any organization, unless `run_id` or `organization_id` names one.
        """
        payer = None if organization_id is None else checks.organization_id(organization_id)
        chosen = EntryFilter(payer, _workflow(workflow_id, run_id))
        async with self._store.database.transaction(snapshot=True) as connection:
            sums = await entries.sums(connection, chosen)
            rows = await entries.page(connection, chosen, None, checks.MAX_PAGE + 1)
        if not sums:
            whose = "" if payer is None else f" of the organization {quoted(payer)}"
            where = "the workflow" if run_id is None else "that run of"
            raise InvalidRequest(
                f"The books have no step{whose} in {where} {quoted(workflow_id)}. Give the whole id; "
                "`stepmeter usage runs` finds it from a part, and lists runs from before the books began."
            )
        by_kind, paid_by = Counter[str](), Counter[str]()
        for row in sums:
            by_kind[row["kind"]] += int(row["credits"])
            if row["kind"] == "charge" and row["source"]:
                paid_by[row["source"]] -= int(row["credits"])
        return Explanation(
            workflow_id=workflow_id,
            organization_ids=sorted({row["organization_id"] for row in sums}),
            calls=sum(int(row["calls"]) for row in sums if row["kind"] == "charge"),
            charged=-by_kind["charge"],
            refunded=by_kind["refund"],
            credits=-by_kind["charge"] - by_kind["refund"],
            paid_by=dict(sorted(paid_by.items())),
            entries=[_entry(row) for row in reversed(rows[: checks.MAX_PAGE])],
            has_more_entries=len(rows) > checks.MAX_PAGE,
        )


def _workflow(workflow_id: str, run_id: str | None = None) -> Choice:
    if stored := stored_workflow_id(workflow_id):
        return of_workflow(stored.decode(), checks.optional_label("run_id", run_id))
    raise InvalidRequest("`workflow_id` is empty.")


def _entry(row: RowMapping) -> BookEntry:
    return from_row(
        BookEntry,
        row,
        id=row["id"] or None,
        is_pending=not row["id"],
        workflow_id=row["workflow_id"].decode() if row["workflow_id"] else None,
        root_workflow_id=row["root_workflow_id"] and row["root_workflow_id"].decode(),
        run_id=row["run_id"] if row["workflow_id"] else None,  # A charge outside workflows has a made-up run.
        cursor=f"{(row['recorded_at'] - _EPOCH) // timedelta.resolution}_{row['tiebreak']}_{row['id']}",
    )


def _place(cursor: str | None) -> Place | None:
    if cursor is None:
        return None
    if not (isinstance(cursor, str) and (parts := _CURSOR.fullmatch(cursor))):
        raise InvalidRequest("`before` must be the `cursor` of an entry on an earlier page.")
    microseconds, tiebreak, id = map(int, parts.groups())
    return Place(_EPOCH + timedelta(microseconds=microseconds), tiebreak, id)


def _cells(row: RowMapping) -> Iterable[object]:
    entry = _entry(row)
    return (getattr(entry, name) for name in _COLUMNS)
