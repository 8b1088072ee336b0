"""The operator's pages on runs: the list, one run with its refund, and all refusals and failures."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Request, Response

from stepmeter.core import reading
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.db import incidents as incident_statements
from stepmeter.meter import Stepmeter
from stepmeter.reports import date_ranges, listings
from stepmeter.stats import Incident
from stepmeter.web import changes, readers
from stepmeter.web.context import Meter
from stepmeter.web.forms import Fields, OperatorsForm, ShowAgain
from stepmeter.web.paths import Address
from stepmeter.web.rendering import PAGE_ROWS, page_of, render
from stepmeter.web.run_outcomes import outcomes
from stepmeter.web.submission import Notice, submit

router = APIRouter(include_in_schema=False)


@dataclass
class WhichRun:
    workflow_id: str
    run_id: str | None = None
    organization_id: str | None = None

    def __post_init__(self) -> None:
        self.run_id, self.organization_id = self.run_id or None, self.organization_id or None


Chosen = Annotated[WhichRun, Depends()]


@router.get("/runs")
async def runs(request: Request, meter: Meter, organization_id: str = "", search: str = "") -> Response:
    payer = await listings.meant_organization(meter._store, organization_id)
    found = await meter.usage.runs(search, organization_id=payer)
    incidents = await meter.usage.incidents(payer, workflow_id=search.strip()) if search.strip() else []
    return render(
        request,
        "runs.html",
        link=Address("/runs", {"organization_id": payer, "search": search.strip()}),
        runs=found,
        outcomes=await outcomes(request.app.state.temporal, found),
        incidents=incidents,
    )


@router.get("/run")
async def run_page(request: Request, meter: Meter, chosen: Chosen) -> Response:
    id, run_id, payer = chosen.workflow_id, chosen.run_id, chosen.organization_id
    found = None
    with suppress(InvalidRequest):  # The books have nothing of a run whose first step failed.
        found = await meter.usage.explain(id, run_id=run_id, organization_id=payer)
    listed = await meter.usage.runs(id, organization_id=payer, limit=1000)
    runs = [run for run in listed if run.workflow_id == id and run_id in (None, run.run_id)]
    if not (found or runs):
        raise HTTPException(404, f"No step of the workflow {quoted(id)} is known. Search the runs for it.")
    incidents = await meter.usage.incidents(payer, workflow_id=id)
    own_entries = [entry for entry in found.entries if entry.workflow_id == id] if found else []
    # Only the books remember an old run. Temporal has no outcome for it, and so no page.
    latest = runs[0] if runs else None
    return render(
        request,
        "run.html",
        link=Address("/run", vars(chosen)),
        found=found,
        run=latest,
        outcome=latest and (await outcomes(request.app.state.temporal, [latest])).get(latest.run_id),
        payers=found.organization_ids if found else sorted({run.organization_id for run in runs}),
        root_workflow_id=own_entries[-1].root_workflow_id if own_entries else None,
        incidents=[each for each in incidents if run_id in (None, each.run_id)],
    )


@router.post("/run")
async def refund(request: Request, meter: Meter, chosen: Chosen, form: OperatorsForm) -> Response:
    return await submit(
        request,
        form,
        lambda: _refund(meter, chosen, form),
        page=Address("/run", vars(chosen))(),
        show_again=lambda: run_page(request, meter, chosen),
    )


@router.get("/failures")
async def failures(request: Request, meter: Meter, before: int | None = None) -> Response:
    filters = Fields(
        {name: request.query_params.get(name, "").strip() for name in ("search", "cause", "since", "until")}
    )
    filters["cause"] = filters["cause"].lower()
    found: list[Incident] = []
    with suppress(ShowAgain):
        when = readers.optional(_time)
        start, end = filters.read(since=when, until=when).values()
        try:
            date_ranges.open_ended(start, end)
        except InvalidRequest:
            filters.refuse("until", "This must be later than the time under From.")
        found = await meter.usage.incidents(
            search=filters["search"],
            cause=filters["cause"],
            period_start=start,
            period_end=end,
            before=before,
            limit=PAGE_ROWS + 1,
        )
    return render(
        request,
        "failures.html",
        422 if filters.problems else 200,
        link=Address("/failures", filters),
        filters=filters,
        causes=sorted({*await meter._store.run(incident_statements.causes), filters["cause"]} - {""}),
        incidents=page_of(found, PAGE_ROWS, before),
    )


def _time(text: str) -> date:
    when = reading.day_or_moment(text)
    if not 1970 <= when.year <= 9000:
        raise InvalidRequest("Enter a date between the years 1970 and 9000.")
    return when


async def _refund(meter: Stepmeter, chosen: WhichRun, form: Fields) -> Notice:
    [reason], payer = form.read(reason=form.reason).values(), form["organization_id"]
    given = await meter.usage.refund(
        payer, workflow_id=chosen.workflow_id, run_id=chosen.run_id, reason=reason
    )
    amount = meter.settings.credit_format.amount
    sentences = [f"You refunded {amount(given.credits)}." if given.credits else "Nothing was refunded."]
    if given.overage_cancelled:
        sentences.append(f"Overage of {amount(given.overage_cancelled)} will not be invoiced.")
    if given.granted:
        sentences.append(f"Of the refund, {amount(given.granted)} came as a grant for 30 days.")
    if given.not_refunded:
        sentences.append(f"A revoked grant paid for {amount(given.not_refunded)}, which cannot return.")
    if given.credits:
        cause = f"Refund of {amount(given.credits)} by the operator: {quoted(chosen.workflow_id)}, {reason}"
        await changes.record(meter, payer, cause)
    elif not given.not_refunded:
        sentences.append("All that it was charged had been refunded before.")
    return Notice(" ".join(sentences), "good" if given.credits else "warning")
