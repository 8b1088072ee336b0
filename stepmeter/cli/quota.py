"""`stepmeter quota`."""

from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from stepmeter import terminal
from stepmeter.cli.commands import (
    AsJson,
    Group,
    OrganizationId,
    Reason,
    every_page,
    figure,
    in_credits,
    meter,
)
from stepmeter.core import reading
from stepmeter.core.checks import UNLIMITED
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.records import QuotaStatus
from stepmeter.reports.balances import needs_listing, source_name

app = Group("See and change an organization's allowance.")

Limit = Annotated[
    str | None, typer.Option("--credits", metavar="N", help='A limit of its own, or "unlimited".')
]
BudgetCredits = Annotated[str, typer.Argument(metavar="CREDITS", help='For each period, or "none".')]


@app.command()
async def status(
    organization: OrganizationId,
    user: Annotated[str | None, typer.Option(help="A user whose use of the caps to show.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show the balance of the current period, and the plan's caps."""
    _show(await meter().quota(organization).status(user_id=user), as_json)


@app.command()
async def upgrade(
    organization: OrganizationId,
    plan: Annotated[str | None, typer.Option(help="A paid plan.")] = None,
    credits: Limit = None,
    reason: Reason = None,
    as_json: AsJson = False,
) -> None:
    """Set a paid plan or limit. Between paid plans, the period and its usage are kept."""
    if plan is None and credits is None:
        raise InvalidRequest("Give --plan, --credits or both.")
    limit = _limit(credits)
    _show(await meter().quota(organization).upgrade_to_paid(limit, plan=plan, reason=reason), as_json)


@app.command()
async def downgrade(organization: OrganizationId, reason: Reason = None, as_json: AsJson = False) -> None:
    """Start a new period on the free plan."""
    _show(await meter().quota(organization).downgrade_to_free(reason=reason), as_json)


@app.command()
async def trial(
    organization: OrganizationId, credits: Limit = None, reason: Reason = None, as_json: AsJson = False
) -> None:
    """Start a trial, or change the limit of one that is running."""
    limit = _limit(credits)
    _show(await meter().quota(organization).set_trial(limit, reason=reason), as_json)


@app.command()
async def reset(organization: OrganizationId, reason: Reason = None, as_json: AsJson = False) -> None:
    """Start a new period at 0."""
    _show(await meter().quota(organization).reset(reason=reason), as_json)


@app.command()
async def history(organization: OrganizationId, as_json: AsJson = False) -> None:
    """List every change of the allowance with its cause, newest first."""
    changes = await every_page(meter().quota(organization).history, "before")
    if as_json:
        return terminal.show_json(changes)
    terminal.show_table(
        ["When", "Plan", ">Limit", ">Extra", "Cause", "Stripe event"],
        [
            (c.changed_at, c.plan, _shown(c.limit), figure(c.extra_credits or None), c.cause, c.reference)
            for c in changes
        ],
        empty="The allowance has never changed.",
    )


@app.command()
async def set_user_budget(
    organization: OrganizationId,
    credits: BudgetCredits,
    user: Annotated[str | None, typer.Option(help="One user's id, instead of each user.")] = None,
    reason: Reason = None,
    as_json: AsJson = False,
) -> None:
    """Limit what a user may spend in a period."""
    budget = reading.amount_or("none", credits)
    await meter().quota(organization).set_user_budget(budget, user_id=user, reason=reason)
    _show_budget("user", "user_id", user, budget, as_json)


@app.command()
async def user_budgets(organization: OrganizationId, as_json: AsJson = False) -> None:
    """List the users' budgets, with what each has used in this period."""
    await _list_budgets("user", "user_id", meter().quota(organization).user_budgets, as_json)


@app.command()
async def set_team_budget(
    organization: OrganizationId,
    credits: BudgetCredits,
    team: Annotated[str | None, typer.Option(help="One team's name, instead of each team.")] = None,
    reason: Reason = None,
    as_json: AsJson = False,
) -> None:
    """Limit what a team may spend in a period."""
    budget = reading.amount_or("none", credits)
    await meter().quota(organization).set_team_budget(budget, team=team, reason=reason)
    _show_budget("team", "team", team, budget, as_json)


@app.command()
async def team_budgets(organization: OrganizationId, as_json: AsJson = False) -> None:
    """List the teams' budgets, with what each has used in this period."""
    await _list_budgets("team", "team", meter().quota(organization).team_budgets, as_json)


def _show_budget(noun: str, key: str, holder: str | None, budget: int | None, as_json: bool) -> None:
    who = f"each {noun}" if holder is None else quoted(holder)
    change = "is removed" if budget is None else f"is {in_credits(budget)} a period"
    terminal.show_outcome(f"The budget for {who} {change}.", {key: holder, "credits": budget}, as_json)


async def _list_budgets(
    noun: str, key: str, page: Callable[..., Awaitable[list[Any]]], as_json: bool
) -> None:
    """`key` is the field of a budget that names its user or team."""
    budgets = await every_page(page, "after", key)
    if as_json:
        return terminal.show_json(budgets)
    others = terminal.cell(f"(every other {noun})", "dim")
    terminal.show_table(
        [noun.capitalize(), ">Budget", ">Used"],
        [(getattr(each, key) or others, figure(each.credits), figure(each.used)) for each in budgets],
        empty=f"The organization has no {noun} budgets.",
    )


def _limit(text: str | None) -> int | None:
    return None if text is None else reading.limit(text)


def _shown(limit: int) -> str:
    return "unlimited" if limit == UNLIMITED else str(figure(limit))


def _show(status: QuotaStatus, as_json: bool) -> None:
    if as_json:
        return terminal.show_json(status)
    used = f"{figure(status.allowance_used)} of {_shown(status.limit)}"
    facts: dict[str, object] = {
        "Plan": status.plan,
        "Used": used if status.limit == UNLIMITED else f"{used} ({int(status.percent_used)}%)",
    }
    if status.extra_used or status.extra_remaining:
        facts["Extra credits"] = f"{figure(status.extra_used)} used, {figure(status.extra_remaining)} left"
    if status.overage_used or status.overage_remaining:
        facts["Overage"] = f"{figure(status.overage_used)} used, {figure(status.overage_remaining)} left"
    if status.refunded:
        facts["Refunded"] = figure(status.refunded)
    if status.pending:
        facts["Pending"] = f"{figure(status.pending)} of the used credits"
    if status.held:
        facts["Held"] = f"{figure(status.held)} for calls in flight"
    remaining = "unlimited" if status.remaining is None else figure(status.remaining)
    facts["Remaining"] = terminal.cell(remaining, "bold red" if status.is_exceeded else "green")
    terminal.show_facts(
        facts | {"Period start": status.period_start, "Renews": _renewal(status)} | _plan_limits(status)
    )
    if needs_listing(status):
        terminal.say()
        terminal.show_table(
            ["Spent in this order", ">Left", "Expires", "Only for"],
            [
                (
                    source_name(each),
                    figure(each.remaining) or "unlimited",
                    each.expires_at,
                    each.models and ", ".join(each.models),
                )
                for each in status.balances
            ],
        )


def _plan_limits(status: QuotaStatus) -> dict[str, object]:
    facts: dict[str, object] = {}
    for cap in status.caps:
        name = f"{cap.unit.capitalize()} per {cap.per}" + " for each user" * (cap.each == "user")
        name += f" on {', '.join(cap.models)}" if cap.models else ""
        shown = figure if cap.unit == "credits" else terminal.cell
        use = (
            f"at most {shown(cap.limit)}" if cap.used is None else f"{shown(cap.used)} of {shown(cap.limit)}"
        )
        facts[name] = f"{use}, until {terminal.cell(cap.renews_at)}" if cap.renews_at else use
    if calls := status.concurrency:
        facts["Concurrent calls"] = f"{calls.in_flight:,} of {calls.limit:,}, and {calls.waiting:,} waiting"
    if status.allowed_models:
        facts["Allowed models"] = ", ".join(status.allowed_models)
    return facts


def _renewal(status: QuotaStatus) -> object:
    if status.quota_type == "trial":
        return "Never: a trial does not refill"
    if status.period_end is None:
        return "Never"
    if status.period_end <= datetime.now(UTC):
        return f"On payment, due {terminal.cell(status.period_end)}"
    return status.period_end
