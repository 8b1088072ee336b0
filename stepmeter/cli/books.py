"""The commands that read the books: `quota entries`, and `usage explain`, `statement` and `providers`."""

from collections.abc import Sequence
from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli import usage
from stepmeter.cli.commands import AsJson, OrganizationId, figure, in_credits, meter
from stepmeter.cli.files import AsCsv, Output, wants_csv, write_csv
from stepmeter.cli.usage import DaysOrAll, End, Limit, OnlyOrganization, Start
from stepmeter.core.money import money
from stepmeter.core.text import count
from stepmeter.stats import BookEntry, ProviderTotals

Month = Annotated[str, typer.Argument(help="A UTC month, such as 2027-01.")]


async def entries(
    organization: OrganizationId,
    days: DaysOrAll = None,
    start: Start = None,
    end: End = None,
    workflow: Annotated[str | None, typer.Option(help="Only this workflow id, with its children.")] = None,
    limit: Limit = 50,
    as_csv: AsCsv = False,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """List the newest entries of the books. As CSV, write all of them, oldest first."""
    own = meter().quota(organization)
    if wants_csv(as_csv, output, as_json):
        chunks = own.export_entries_csv(days=days, period_start=start, period_end=end, workflow_id=workflow)
        return await write_csv(chunks, output)
    found = await own.entries(
        days=days, period_start=start, period_end=end, workflow_id=workflow, limit=limit
    )
    if as_json:
        return terminal.show_json(found)
    _show_entries(found)
    if len(found) == limit:
        terminal.say(f"These are the newest {limit:,}. Add --csv for all of them.")


async def explain(
    workflow_id: Annotated[str, typer.Argument(help="The whole id of a workflow.")],
    run: Annotated[str | None, typer.Option(help="Only the run with this id.")] = None,
    organization: OnlyOrganization = None,
    as_json: AsJson = False,
) -> None:
    """Show what a workflow and its children were charged, for what, and what was refunded."""
    found = await meter().usage.explain(workflow_id, run_id=run, organization_id=organization)
    if as_json:
        return terminal.show_json(found)
    terminal.show_facts(
        {
            "Organization": ", ".join(found.organization_ids),
            "Charged": f"{in_credits(found.charged)} for {count(found.calls, 'call')}",
            "Paid by": _by_source(found.paid_by),
            "Refunded": figure(found.refunded),
            "Cost": in_credits(found.credits),
        }
    )
    terminal.say()
    _show_entries(found.entries, with_organizations=len(found.organization_ids) > 1)
    if outer := {each.root_workflow_id or workflow_id for each in found.entries} - {workflow_id}:
        terminal.say("It ran inside ", ", ".join(sorted(outer)), ". Explain that to see all the children.")
    if found.has_more_entries:
        terminal.say("These are the newest entries. `stepmeter quota entries --workflow --csv` has them all.")


async def statement(
    month: Month,
    organization: OnlyOrganization = None,
    as_csv: AsCsv = False,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Show a month's credits: what was used, and what is left of the grants."""
    if wants_csv(as_csv, output, as_json):
        return await write_csv(meter().usage.export_statement_csv(month, organization), output)
    with terminal.progress("Adding up"):
        found = await meter().usage.statement(month, organization)
    if as_json:
        return terminal.show_json(found)
    terminal.show_facts(
        {
            "Month": f"{found.month} ({'closed' if found.is_closed else 'still open'})",
            "Organization": found.organization_id or "All",
            "Credits used": _by_source(found.used_by_source),
            "Paid and unspent": " + ".join(money(amount, name) for name, amount in found.unspent.items())
            or None,
        }
    )
    terminal.say()
    of_grants = found.opening, found.added, found.used, found.expired, found.revoked, found.closing
    terminal.show_table(
        ["", ">Opening", ">Added", ">Used", ">Expired", ">Revoked", ">Closing"],
        [("Grants", *map(figure, of_grants))],
    )


async def providers(
    month: Month, as_csv: AsCsv = False, output: Output = None, as_json: AsJson = False
) -> None:
    """Show a month's calls on the platform's keys, to check the providers' invoices."""
    if wants_csv(as_csv, output, as_json):
        return await write_csv(meter().usage.export_provider_usage_csv(month), output)
    with terminal.progress("Adding up"):
        found = await meter().usage.provider_usage(month)
    if as_json:
        return terminal.show_json(found)
    rows = [(f"{each.provider}:{each.model}", *_sums(each, each.paid_twice)) for each in found.models]
    total = [terminal.cell(value, "bold") for value in ("Total", *_sums(found.totals, found.paid_twice))]
    headings = ["Model", ">Calls", ">Tokens in", ">Tokens out", ">Est. cost", ">Of which paid twice"]
    terminal.show_table(headings, [*rows, total])
    usage.show_gaps_in_cost(found.totals)


def _sums(sums: ProviderTotals, twice: ProviderTotals) -> tuple[object, ...]:
    paid_twice = f"{count(twice.calls, 'call')}, {money(twice.cost)}" if twice.calls else None
    return sums.calls, sums.input_tokens, sums.output_tokens, money(sums.cost), paid_twice


def _by_source(credits: dict[str, int]) -> str | None:
    return ", ".join(f"{source} {figure(number)}" for source, number in credits.items()) or None


def _show_entries(found: Sequence[BookEntry], with_organizations: bool = False) -> None:
    headings = ["When", "What", "Workflow", "User", "Model", ">Calls", ">Credits", "Source"]
    rows = [
        (
            *[each.organization_id] * with_organizations,
            *(each.recorded_at, _what(each), each.workflow_id or each.idempotency_key, each.user_id),
            each.model and f"{each.provider}:{each.model}",
            each.calls,
            figure(each.credits),
            _source(each),
        )
        for each in found
    ]
    terminal.show_table(["Organization"] * with_organizations + headings, rows, empty="There are no entries.")


def _what(entry: BookEntry) -> str:
    if entry.is_pending:
        return "charge (pending)"
    return f"{entry.kind}: {entry.reason}" if entry.reason else entry.kind


def _source(entry: BookEntry) -> str | None:
    name = entry.grant_id or entry.refill
    source = f"{entry.source} {name}" if name else entry.source
    return f"{source}, as grant {entry.replacement_grant_id}" if entry.replacement_grant_id else source
