"""Writes all organizations as a file that the import reads back to the same balances."""

import csv
import json
import logging
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import UTC, datetime, time
from typing import Any

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.core.checks import UNLIMITED
from stepmeter.core.text import count, quoted
from stepmeter.db import imports
from stepmeter.reports import csv_lines
from stepmeter.settings import Settings
from stepmeter.transfer.cells import marked
from stepmeter.transfer.import_file import COLUMNS, RESULT_COLUMNS
from stepmeter.transfer.rows import MAX_LOTS, NO_PLAN

_logger = logging.getLogger("stepmeter")

PAGE_ROWS = 500
_HEADER = (*COLUMNS, *RESULT_COLUMNS)


class Exporter:
    _store: Store

    async def export_csv(self) -> AsyncIterator[str]:
        """Every organization with its balance, as CSV in chunks of whole lines. The first is the header.

        At its end, it logs a warning for each kind of thing that exists and that the file does not carry.
        """
        store = self._store
        page = await store.run(imports.to_export, "", PAGE_ROWS, store.rules)
        yield csv_lines.header(_HEADER)
        while page:
            rows = [_cells(store.settings, organization) for organization in page]
            yield csv_lines.lines([row[column] for column in _HEADER] for row in rows)
            page = await store.run(imports.to_export, page[-1]["id"], PAGE_ROWS, store.rules)
        for what, number, first in await store.run(imports.left_out):
            whose = quoted(first) + (f" and {count(number - 1, 'other organization')}" if number > 1 else "")
            _logger.warning("The export leaves out %s, for %s.", what, whose)


def _cells(settings: Settings, row: RowMapping) -> dict[str, object]:
    limit = "unlimited" if row["credit_limit"] == UNLIMITED else row["credit_limit"]
    # A plan that has left the settings could not be imported, so only its limit is carried.
    has_plan = row["plan"] in settings.plans
    first_ids = set(row["first_ids"])
    grants = [
        {"first": each["grant_id"] in first_ids, **each}
        for each in row["sources"]
        if each["source"] == "grant"
    ]
    # An import puts the rest of `extra_credits` last, so the plain grants at the end need not be listed.
    while grants and not any(grants[-1][term] for term in ("expires_at", "models", "first")):
        grants.pop()
    rolled = [each for each in row["sources"] if each["source"] == "rollover"]
    extra_credits = row["extra_remaining"]
    if not has_plan:
        # Only a plan with rollover can spend rolled credits, so they become grants that are spent as early.
        grants += [{**each, "first": True} for each in rolled]
        extra_credits += sum(each["credits"] for each in rolled)
        rolled = []
    return {
        "id": marked(row["id"]),
        "plan": marked(row["plan"]) if has_plan else NO_PLAN,
        "name": row["name"] and marked(row["name"]),
        "credit_limit": limit if row["custom_limit"] or not has_plan else None,
        "period_start": row["window_start"].astimezone(UTC).isoformat(),
        "used": row["allowance_used"],
        "extra_credits": extra_credits,
        "stripe_customer_id": row["stripe_customer_id"] and marked(row["stripe_customer_id"]),
        "period_end": row["ends_at"].astimezone(UTC).isoformat(),
        "overdue": "yes" if row["is_overdue"] else None,
        "seats": row["seats"],
        "grants": _grants(grants),
        "rolled_over": _lots(rolled),
        "refills_used": _lots(row["refills_used"]),
        "lowest_limit": row["lowest_limit"],
        "overage_used": row["overage_used"],
        "overage_limit": row["overage_limit"],
        "packs_counted_until": row["packs_counted_until"].astimezone(UTC).isoformat(),
        "allowance": limit,
        "remaining": "unlimited" if row["remaining"] is None else row["remaining"],
    }


def _grants(grants: Sequence[Mapping[str, Any]]) -> str | None:
    """If an import would refuse so long a list, the grants that expire on one day become one, at its end."""
    cell = _lots(grants)
    if len(grants) <= MAX_LOTS and len(cell or "") <= csv.field_size_limit():
        return cell
    sums = Counter[tuple[str | None, tuple[str, ...], bool]]()
    for each in grants:
        if end := each["expires_at"]:
            end = datetime.combine(datetime.fromisoformat(end).astimezone(UTC), time.max, UTC).isoformat()
        sums[end, tuple(each["models"] or ()), each["first"]] += each["credits"]
    names = ("expires_at", "models", "first", "credits")
    return _lots([dict(zip(names, (*terms, total), strict=True)) for terms, total in sums.items()])


def _lots(sources: Sequence[Mapping[str, Any]]) -> str | None:
    names = ("refill", "credits", "expires_at", "models", "first")
    lots = [{name: source[name] for name in names if source.get(name)} for source in sources]
    return json.dumps(lots, ensure_ascii=False) if lots else None
