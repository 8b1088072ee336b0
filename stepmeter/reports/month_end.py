"""The reports for a month's end: the statement of credits, and what the providers should invoice."""

from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Sequence
from dataclasses import fields
from datetime import date
from decimal import ROUND_HALF_UP, Decimal
from itertools import groupby
from typing import Any

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store, not_found
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.isolation import failing_alone
from stepmeter.core.money import from_minor_units
from stepmeter.db import books, months, organizations, provider_usage
from stepmeter.reports import csv_lines, date_ranges
from stepmeter.stats import ModelUsage, ProviderTotals, ProviderUsage, Statement

_GRANT_FIGURES = ("opening", "added", "used", "expired", "revoked", "closing")
_PROVIDER_FIGURES = [each.name for each in fields(ProviderTotals)]


class MonthEndReports:
    _store: Store

    async def statement(self, month: str, organization_id: checks.Id | None = None) -> Statement:
        """The credits of a UTC month, such as "2027-01", for one organization or for the whole business."""
        payer = None if organization_id is None else checks.organization_id(organization_id)
        database, now = self._store.database, await self._store.run(organizations.now)
        first_day = date_ranges.month(now, month)
        await books.open_all(database, payer)
        with failing_alone("close past months"):  # An open month has a statement too.
            await months.close(database, now)
        async with database.transaction(snapshot=True) as connection:
            if payer is not None and await organizations.get(connection, payer) is None:
                raise not_found(payer)
            first_month, open_month = await months.first_and_open(connection)
            if first_day < first_month:
                raise InvalidRequest(
                    f"There is no statement for {month}. Statements begin with {first_month:%Y-%m}, when "
                    "`stepmeter migrate` started the books. The usage reports cover earlier months."
                )
            lines = await months.lines(connection, first_day, payer)
        return _statement(first_day, payer, first_day < open_month, lines)

    async def export_statement_csv(
        self, month: str, organization_id: checks.Id | None = None
    ) -> AsyncIterator[str]:
        """The statement as CSV, with a line for each figure. The first chunk is the header."""
        found = await self.statement(month, organization_id)
        figures = [
            *((name, "grant", None, getattr(found, name)) for name in _GRANT_FIGURES),
            *(("used_by_source", source, None, used) for source, used in found.used_by_source.items()),
            *(("unspent", "grant", currency, amount) for currency, amount in found.unspent.items()),
        ]
        yield csv_lines.header(
            ["month", "organization_id", "figure", "source", "currency", "amount", "is_closed"]
        )
        yield csv_lines.lines(
            (found.month, found.organization_id, *each, found.is_closed) for each in figures
        )

    async def provider_usage(self, month: str) -> ProviderUsage:
        """All calls on the platform's keys in a UTC month, such as "2027-01", to check an invoice against."""
        async with self._store.database.transaction(snapshot=True) as connection:
            first_day = date_ranges.month(await organizations.now(connection), month)
            rows = await provider_usage.by_model(connection, first_day, months.month_after(first_day))
        return ProviderUsage(
            month=month,
            totals=ProviderTotals(**_figures(rows)),
            paid_twice=ProviderTotals(**_figures([row for row in rows if row["is_uncharged"]])),
            models=[
                _model(list(own)) for _, own in groupby(rows, lambda row: (row["provider"], row["model"]))
            ],
        )

    async def export_provider_usage_csv(self, month: str) -> AsyncIterator[str]:
        """The same as CSV, with a line for each model. The first chunk is the header."""
        found = await self.provider_usage(month)
        names = ["cost_usd" if name == "cost" else name for name in _PROVIDER_FIGURES]
        yield csv_lines.header(
            ["month", "provider", "model", *names, *(f"paid_twice_{name}" for name in names)]
        )
        yield csv_lines.lines(
            [month, each.provider, each.model]
            + [getattr(sums, name) for sums in (each, each.paid_twice) for name in _PROVIDER_FIGURES]
            for each in found.models
        )


def _statement(month: date, payer: str | None, is_closed: bool, lines: Sequence[RowMapping]) -> Statement:
    """A line's credits are what its source gained, so those of a charge or an expiry are negative."""
    of_grants, used, money = Counter[str](), Counter[str](), defaultdict[str, Decimal](Decimal)
    for line in lines:
        if line["kind"] in ("charge", "refund"):
            used[line["source"]] -= int(line["credits"])
        if line["source"] == "grant":
            of_grants[line["kind"]] += int(line["credits"])
            money[line["currency"]] += line["money"]
    rounded = {
        currency: amount.to_integral_value(ROUND_HALF_UP) for currency, amount in sorted(money.items())
    }
    return Statement(
        month=f"{month:%Y-%m}",
        organization_id=payer,
        is_closed=is_closed,
        used_by_source={source: credits for source, credits in sorted(used.items()) if credits},
        opening=of_grants["opening"],
        added=of_grants["grant"],
        used=used["grant"],
        expired=-of_grants["expiry"],
        revoked=-of_grants["revocation"],
        closing=of_grants.total(),
        unspent={
            currency: from_minor_units(amount, currency) for currency, amount in rounded.items() if amount
        },
    )


def _figures(rows: Sequence[RowMapping]) -> dict[str, Any]:
    """The fields of a `ProviderTotals`."""
    counts = {name: sum(int(row[name]) for row in rows) for name in _PROVIDER_FIGURES if name != "cost"}
    is_unknown = 0 < counts["calls"] == counts["unpriced_calls"]
    return {**counts, "cost": None if is_unknown else sum((row["cost"] for row in rows), Decimal(0))}


def _model(rows: Sequence[RowMapping]) -> ModelUsage:
    paid_twice = ProviderTotals(**_figures([row for row in rows if row["is_uncharged"]]))
    return ModelUsage(
        provider=rows[0]["provider"], model=rows[0]["model"], paid_twice=paid_twice, **_figures(rows)
    )
