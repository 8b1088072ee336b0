"""What the operator's page of an organization and the customer's own page have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fastapi import Response

from stepmeter.billing.outlook import outlook_of
from stepmeter.core.money import CreditFormat
from stepmeter.meter import Stepmeter
from stepmeter.reports import export
from stepmeter.reports.overview import Overview, overview, selection_of
from stepmeter.web.downloads import BYTE_ORDER_MARK, csv_download
from stepmeter.web.paths import Filters
from stepmeter.web.rendering import bucket_label, chart_unit, page_of

ROWS = 10


@dataclass
class UsageFilters(Filters):
    before: int | None = None
    grants_before: int | None = None
    budgets_after: str | None = None
    teams_after: str | None = None


async def shared_values(
    meter: Stepmeter, id: str, filters: UsageFilters, *, by_cost: bool = False
) -> dict[str, Any]:
    usage, quota = await overview(meter._store, id, filters.chosen_span, by_cost=by_cost), meter.quota(id)
    history = await quota.history(before=filters.before, limit=ROWS + 1)
    grants = await quota.grants(before=filters.grants_before, limit=ROWS + 1)
    of_users = await quota.user_budgets(after=filters.budgets_after, limit=ROWS + 1)
    of_teams = await quota.team_budgets(after=filters.teams_after, limit=ROWS + 1)
    return {
        "id": id,
        "span": filters.chosen_span,
        "usage": usage,
        "organization": usage.organization,
        "by_cost": by_cost,
        "chart": _chart(usage, meter.settings.credit_format),
        "history": page_of(history, ROWS, filters.before),
        "grants": page_of(grants, ROWS, filters.grants_before),
        "budgets": page_of(of_users, ROWS, filters.budgets_after, lambda budget: budget.user_id),
        "team_budgets": page_of(of_teams, ROWS, filters.teams_after, lambda budget: budget.team),
        "limits": await quota.status(),
        "outlook": await outlook_of(meter._store, id),
    }


async def download(meter: Stepmeter, id: str, filters: Filters, left_out: Sequence[str] = ()) -> Response:
    selection = await selection_of(meter._store, id, filters.chosen_span)
    return await csv_download(
        f"usage {id}", export.csv_chunks(meter._store, selection, left_out), BYTE_ORDER_MARK
    )


def _chart(usage: Overview, unit: CreditFormat) -> dict[str, Any]:
    def view(measure: str) -> dict[str, Any]:
        series = [
            {
                "label": each.name or "All others",
                "color": f"series-{place}" if each.name else "series-rest",
                "data": getattr(each, measure),
            }
            for place, each in enumerate(usage.series, 1)
        ]
        return {"is_stacked": True, "series": series}

    labels = [bucket_label(day, usage.interval) for day in usage.buckets]
    return {
        "labels": labels,
        "views": {"Credits": view("credits") | chart_unit(unit), "Calls": view("calls")},
    }
