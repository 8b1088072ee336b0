"""`stepmeter usage`."""

from datetime import date
from typing import Annotated, Literal

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, Group, OrganizationId, day, figure, in_credits, meter, number
from stepmeter.cli.files import Output, write_csv
from stepmeter.core.money import money
from stepmeter.core.text import count
from stepmeter.stats import Margin, ProviderTotals, Run, UsageGroup, UsageStats, UsageTotals

app = Group("See where credits went, what they earned, and what was refused.")

Days = Annotated[int | None, number("How many UTC days. 30 unless both dates are given.", 1, 36_500)]
Start = Annotated[date | None, typer.Option("--period-start", parser=day, metavar="DATE", help="First day.")]
End = Annotated[date | None, typer.Option("--period-end", parser=day, metavar="DATE", help="Last day.")]

Interval = Annotated[Literal["day", "week", "month"], typer.Option(help="What a row covers.")]
Limit = Annotated[int, number("How many to list.", 1, 1000)]
OnlyUser = Annotated[str | None, typer.Option("--user", help="Only this user's.")]
OnlyOrganization = Annotated[str | None, typer.Option("--organization", help="Only this organization's.")]
DaysOrAll = Annotated[int | None, number("How many UTC days. All of them unless given.", 1, 36_500)]

_MARGIN = [">Credits", ">Provider cost", ">Revenue", ">Margin"]
_SUMS = [">Calls", ">Tokens", ">Credits", ">Est. cost"]


@app.command()
async def stats(
    organization: OrganizationId,
    days: Days = None,
    start: Start = None,
    end: End = None,
    interval: Interval = "day",
    by_user: Annotated[bool, typer.Option("--by-user", help="Keep users apart.")] = False,
    by_team: Annotated[bool, typer.Option("--by-team", help="Keep teams apart.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show usage over time, and by source and model. Uncommitted steps are included."""
    with terminal.progress("Adding up"):
        found = await meter().usage.stats_by_period(
            organization,
            days=days,
            period_start=start,
            period_end=end,
            interval=interval,
            by_user=by_user,
            by_team=by_team,
        )
    terminal.show_json(found) if as_json else _show(found, by_user, by_team)


@app.command()
async def export(
    organization: OrganizationId,
    days: Days = None,
    start: Start = None,
    end: End = None,
    user: OnlyUser = None,
    team: Annotated[str | None, typer.Option(help="Only this team's.")] = None,
    output: Output = None,
) -> None:
    """Write the usage rows as CSV."""
    chunks = meter().usage.export_csv(
        organization, days=days, period_start=start, period_end=end, user_id=user, team=team
    )
    await write_csv(chunks, output)


@app.command()
async def margins(
    days: Days = None,
    start: Start = None,
    end: End = None,
    interval: Interval = "day",
    limit: Limit = 50,
    as_json: AsJson = False,
) -> None:
    """Show cost, revenue and margin over all organizations, and rank them."""
    with terminal.progress("Adding up"):
        found = await meter().usage.margins(
            days=days, period_start=start, period_end=end, interval=interval, limit=limit
        )
    if as_json:
        return terminal.show_json(found)
    over_time = [(each.start, *_margin(each)) for each in found.buckets if each.calls or each.revenue]
    total = [terminal.cell(value, "bold") for value in ("Total", *_margin(found.totals))]
    terminal.console().print(terminal.table([interval.capitalize(), *_MARGIN], [*over_time, total]), "")
    for name, groups in [("Plan", found.plans), ("Model", found.models), ("Feature", found.features)]:
        if rows := [(each.name or "(the rest)", *_margin(each)) for each in groups]:
            terminal.console().print(terminal.table([name, *_MARGIN], rows), "")
    ranked = [
        (
            *(each.organization_id, each.plan, *_margin(each)),
            ", ".join(
                ["losing money"] * each.is_losing
                + ["may lose money"] * each.may_be_losing
                + ["nearly out"] * each.is_nearly_exhausted
            ),
        )
        for each in found.organizations
    ]
    terminal.show_table(["Organization", "Plan", *_MARGIN, ""], ranked, empty="There are no organizations.")


@app.command()
async def incidents(
    organization: Annotated[str | None, typer.Argument(help="An organization's id. Without it, all.")] = None,
    user: OnlyUser = None,
    limit: Limit = 50,
    as_json: AsJson = False,
) -> None:
    """List refusals and provider failures, newest first. A call that is marked "observed" went ahead."""
    found = await meter().usage.incidents(organization, user_id=user, limit=limit)
    if as_json:
        return terminal.show_json(found)
    head, rows = ["Organization", "Last", ">Times", "Cause", "User", "Workflow", "Message"], []
    for i in found:
        cause = f"{i.cause} (observed)" if i.is_observed else i.cause
        rows.append((i.organization_id, i.last_at, i.count, cause, i.user_id, i.workflow_id, i.message))
    first = 0 if organization is None else 1
    terminal.show_table(head[first:], [row[first:] for row in rows], empty="There are none.")


@app.command()
async def runs(
    workflow_id: Annotated[str | None, typer.Argument(help="A workflow id, or part of a recent one.")] = None,
    organization: OnlyOrganization = None,
    days: DaysOrAll = None,
    start: Start = None,
    end: End = None,
    limit: Limit = 50,
    as_json: AsJson = False,
) -> None:
    """List runs with their steps and credits, newest first."""
    found = await meter().usage.runs(
        workflow_id, organization_id=organization, days=days, period_start=start, period_end=end, limit=limit
    )
    if as_json:
        return terminal.show_json(found)
    headings = ["Workflow", "Run", "Organization", ">Steps", ">Credits", "Last step", "User"]
    rows = [
        (r.workflow_id, r.run_id, r.organization_id, r.steps, figure(r.credits), r.last_step_at, _users(r))
        for r in found
    ]
    terminal.show_table(headings, rows, empty="No run was found.")


@app.command()
async def refund(
    organization: OrganizationId,
    workflow: Annotated[str | None, typer.Option(help="The workflow to refund, with its children.")] = None,
    run: Annotated[str | None, typer.Option(help="Refund only this run of the workflow.")] = None,
    idempotency_key: Annotated[
        str | None, typer.Option(help="Names a charge made outside workflows.")
    ] = None,
    reason: Annotated[str | None, typer.Option(help="Why, for the books.")] = None,
    as_json: AsJson = False,
) -> None:
    """Give back what a workflow has been charged so far. A repeat covers only what is new."""
    done = await meter().usage.refund(
        organization, workflow_id=workflow, run_id=run, idempotency_key=idempotency_key, reason=reason
    )
    said = f"Refunded {in_credits(done.credits)}." if done.credits else "Nothing was left to refund."
    if done.overage_cancelled:
        said += f" The overage to invoice fell by {in_credits(done.overage_cancelled)}."
    if done.granted:
        said += f" Of the refund, {figure(done.granted)} came as a grant for 30 days."
    if done.not_refunded:
        said += f" Nothing returns for the {in_credits(done.not_refunded)} that a revoked grant paid."
    terminal.show_outcome(said, done, as_json)


def _users(run: Run) -> str | None:
    return count(len(run.user_ids), "user") if len(run.user_ids) > 3 else ", ".join(run.user_ids) or None


def _margin(sums: Margin) -> tuple[object, ...]:
    cost = [] if sums.cost is None else [money(sums.cost)]
    estimated = f" ({count(sums.estimated_calls, 'call')} estimated)" if sums.estimated_calls else ""
    revenue = [money(amount, currency) for currency, amount in sums.revenue.items()]
    return (
        figure(sums.credits),
        " + ".join(cost + ["Unknown"] * bool(sums.unpriced_calls)) + estimated,
        " + ".join(revenue + ["Unknown"] * sums.has_unknown_revenue) or "$0.00",
        money(sums.margin),
    )


def _show(found: UsageStats, by_user: bool, by_team: bool) -> None:
    if not found.totals.calls:
        return terminal.say("There is no usage from ", found.period_start, " to ", found.period_end, ".")
    rows = [(each.start, *_sums(each.totals)) for each in found.buckets if each.totals.calls]
    total = [terminal.cell(value, "bold") for value in ("Total", *_sums(found.totals))]
    terminal.console().print(terminal.table([found.interval.capitalize(), *_SUMS], [*rows, total]), "")
    groups = [
        (*[each.team] * by_team, *[each.user_id] * by_user, *_labels(each), *_sums(each))
        for each in found.groups
    ]
    terminal.show_table([*["Team"] * by_team, *["User"] * by_user, "Source", "Model", "Key", *_SUMS], groups)
    if own := sum(each.cost for each in found.groups if each.provider_type == "CUSTOM" and each.cost):
        terminal.say(f"Of the cost, the organization paid {money(own)} itself, on its own keys.")
    show_gaps_in_cost(found.totals)


def show_gaps_in_cost(totals: UsageTotals | ProviderTotals) -> None:
    if unpriced := totals.unpriced_calls:
        terminal.say(f"The cost leaves out {count(unpriced, 'call')} whose price is unknown.")
    if estimated := totals.estimated_calls:
        terminal.say(f"The cost includes an estimate for {count(estimated, 'call')} that stopped early.")


def _labels(usage: UsageGroup) -> tuple[str, str, str]:
    source = f"{usage.source}: {usage.source_id}" if usage.source_id else usage.source
    return source, f"{usage.provider}:{usage.model}", "platform" if usage.provider_type == "SYSTEM" else "own"


def _sums(totals: UsageTotals) -> tuple[object, ...]:
    return totals.calls, totals.total_tokens, figure(totals.credits), money(totals.cost)
