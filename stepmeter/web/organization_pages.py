"""An organization's page for the operator, and what it shares with the customer's."""

import secrets
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from starlette.responses import RedirectResponse

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.units import CreditFormat
from stepmeter.meter import Stepmeter
from stepmeter.reports import export
from stepmeter.reports.overview import Overview, Span, overview, selection_of
from stepmeter.web import changes, forms
from stepmeter.web.context import Meter
from stepmeter.web.downloads import csv_download
from stepmeter.web.links import customer_link
from stepmeter.web.paths import OrganizationId, organization_page, prefix
from stepmeter.web.rendering import SPANS, bucket_label, chart_unit, page_of, render

_ROWS = 10
# Without it, Excel reads a file that was opened by a click as something other than UTF-8.
_BYTE_ORDER_MARK = "\ufeff"

router = APIRouter(include_in_schema=False)


@router.get("/organizations/{organization}")
async def operators_page(
    request: Request,
    meter: Meter,
    id: OrganizationId,
    span: Span = "30d",
    before: int | None = None,
    incidents_before: int | None = None,
    grants_before: int | None = None,
    budgets_after: str | None = None,
    user: str = "",
    done: str = "",
) -> Response:
    values = await shared_values(meter, id, span, before, grants_before, partial(organization_page, id))
    incidents = await meter.usage.incidents(id, user_id=user, before=incidents_before, limit=_ROWS + 1)
    budgets = await meter.quota(id).user_budgets(after=budgets_after, limit=_ROWS + 1)
    problem, sent = getattr(request.state, "refused_form", (None, forms.Fields()))
    return render(
        request,
        "organization.html",
        422 if problem else 200,
        **values,
        customer=None,
        shows_costs=True,
        shows_reasons=True,
        preview=customer_link(meter, id),
        incidents=page_of(incidents, _ROWS, incidents_before),
        budgets=page_of(budgets, _ROWS, budgets_after),
        user=user,
        proof=forms.proof(request),
        once=secrets.token_urlsafe(12),
        notice=changes.DONE.get(done),
        problem=problem,
        sent=sent,
    )


@router.post("/organizations/{organization}")
async def change(request: Request, meter: Meter, id: OrganizationId, form: forms.OperatorsForm) -> Response:
    try:
        await changes.apply(meter, id, form)
    except InvalidRequest as error:
        request.state.refused_form = str(error), form
        return await operators_page(request, meter, id)
    return RedirectResponse(prefix(request.scope) + organization_page(id, done=form["change"]), 303)


@router.get("/organizations/{organization}/usage.csv")
async def operators_export(meter: Meter, id: OrganizationId, span: Span = "30d") -> Response:
    return await download(meter, id, span)


async def download(meter: Stepmeter, id: str, span: Span, left_out: Sequence[str] = ()) -> Response:
    selection = await selection_of(meter._store, id, span)
    return await csv_download(
        f"usage {id}", export.csv_chunks(meter._store, selection, left_out), _BYTE_ORDER_MARK
    )


async def shared_values(
    meter: Stepmeter,
    id: str,
    span: Span,
    before: int | None,
    grants_before: int | None,
    link: Callable[..., str],
) -> dict[str, Any]:
    usage, quota = await overview(meter._store, id, span), meter.quota(id)
    history = await quota.history(before=before, limit=_ROWS + 1)
    return {
        "id": id,
        "link": link,
        "span": span,
        "spans": SPANS if meter.settings.self_hosted else {"period": "This period", **SPANS},
        "usage": usage,
        "chart": _chart(usage, meter.settings.credit_format),
        "history": page_of(history, _ROWS, before),
        "grants": page_of(await quota.grants(before=grants_before, limit=_ROWS + 1), _ROWS, grants_before),
    }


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
