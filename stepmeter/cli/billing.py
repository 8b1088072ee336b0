"""`stepmeter billing`."""

import json
import logging
from functools import partial
from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli.commands import (
    AsJson,
    Group,
    OrganizationId,
    Yes,
    confirm,
    every_page,
    figure,
    in_credits,
    meter,
    number,
)
from stepmeter.core import reading
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.money import money
from stepmeter.core.reading import json_fault
from stepmeter.core.text import count
from stepmeter.dev.lifetime import start_logging
from stepmeter.records import CollectionStatus

app = Group("Sell through Stripe, and see and repair what it has said.")


@app.command()
async def unresolved(as_json: AsJson = False) -> None:
    """List the Stripe events that wait for a customer, price or pack to be mapped."""
    events = await every_page(meter().billing.unresolved, "before")
    if as_json:
        return terminal.show_json(events)
    for each in events:
        terminal.say(terminal.cell(each.event_id, "bold"), f" {each.type}, ", each.received_at)
        terminal.say("  ", each.reason)
    if not events:
        terminal.say("No Stripe event is unresolved.")


@app.command()
async def dismiss(
    event_id: Annotated[str, typer.Argument(metavar="EVENT", help="Its id in `billing unresolved`.")],
    reason: Annotated[str, typer.Option(help="Why it needs no mapping.")],
    as_json: AsJson = False,
) -> None:
    """Take an event that needs no mapping off the unresolved list."""
    await meter().billing.dismiss(event_id, reason=reason)
    terminal.show_outcome(f"Dismissed {event_id}.", {"dismissed": event_id}, as_json)


@app.command()
async def retry(as_json: AsJson = False) -> None:
    """Apply the unresolved events whose mapping now exists."""
    with terminal.progress("Applying"):
        applied = await meter().billing.retry()
    left = len(await every_page(meter().billing.unresolved, "before"))
    terminal.show_counts({"applied_events": applied, "unresolved_events": left}, as_json)


@app.command()
async def reconcile(as_json: AsJson = False) -> None:
    """Ask Stripe for every subscription, to repair missed webhooks. Needs STRIPE_API_KEY."""
    start_logging(logging.WARNING)
    with terminal.progress("Asking Stripe") as update:
        report = await meter().billing.reconcile(
            on_progress=lambda done: update(f"Compared {count(done, 'subscription')}")
        )
    terminal.show_counts(vars(report), as_json)


@app.command("go-live")
async def go_live(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be removed.")] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Remove the customers, subscriptions and purchases that Stripe's test mode left. Needs a live key."""
    with terminal.progress("Asking Stripe"):
        left = await meter().billing.go_live(dry_run=dry_run or not yes)
    if not (left.test_customers or left.test_objects):
        return terminal.show_outcome("Test mode has left nothing behind.", left, as_json)
    what = f"{count(left.test_customers, 'test customer')} and {count(left.test_objects, 'test object')}"
    what += f" of {', '.join(left.organization_ids) or 'no organization'}"
    if not (dry_run or yes):
        confirm(f"Remove {what}, with the plans and packs that they bought?", yes)
        left = await meter().billing.go_live()
    terminal.show_outcome(f"{'Would remove' if dry_run else 'Removed'} {what}.", left, as_json)


@app.command()
async def checkout(
    organization: OrganizationId,
    success_url: Annotated[str, typer.Option(help="Where the customer goes after paying.")],
    plan: Annotated[str | None, typer.Option(help="The plan to sell.")] = None,
    pack: Annotated[str | None, typer.Option(help="The pack to sell.")] = None,
    price: Annotated[
        str | None, typer.Option(help="One of the plan's prices, in place of its first.")
    ] = None,
    seats: Annotated[int | None, number("For a plan whose credits are per seat.")] = None,
    save_card: Annotated[bool, typer.Option("--save-card", help="Keep the card for top-ups.")] = False,
    cancel_url: Annotated[str | None, typer.Option(help="Where the customer goes instead of paying.")] = None,
    options: Annotated[str, typer.Option(help="Further parameters of the session, as JSON.")] = "{}",
    as_json: AsJson = False,
) -> None:
    """Print the URL of a Stripe page that sells a plan or a pack, or saves a card."""
    try:
        parameters = json.loads(options)
    except (ValueError, RecursionError) as error:
        raise InvalidRequest(
            f'--options {json_fault(error)}. It must be a JSON object, such as {{"locale": "de"}}.'
        ) from None
    url = await meter().billing.checkout(
        organization,
        plan=plan,
        pack=pack,
        price=price,
        seats=seats,
        save_card=save_card,
        success_url=success_url,
        cancel_url=cancel_url,
        options=parameters,
    )
    terminal.show_outcome(url, {"url": url}, as_json)


@app.command()
async def portal(
    organization: OrganizationId,
    return_url: Annotated[str, typer.Option(help="Where the customer goes afterwards.")],
    as_json: AsJson = False,
) -> None:
    """Print the URL of an organization's customer portal."""
    url = await meter().billing.portal(organization, return_url=return_url)
    terminal.show_outcome(url, {"url": url}, as_json)


@app.command()
async def overage(
    organization: OrganizationId,
    limit: Annotated[str | None, typer.Option(help='Its own limit: credits, 0 for none, or "plan".')] = None,
    as_json: AsJson = False,
) -> None:
    """Show an organization's overage, or lower its limit."""
    if limit is not None:
        await meter().billing.set_overage_limit(organization, reading.amount_or("plan", limit))
    status = await meter().billing.overage(organization)
    if as_json:
        return terminal.show_json(status)
    terminal.show_facts(
        {
            "Price of a credit": status.price and f"{status.price:f} {str(status.currency).upper()}",
            "Plan's limit": figure(status.plan_limit),
            "Own limit": figure(status.own_limit),
            "Used": figure(status.used),
            "Remaining": figure(status.remaining),
            "Unpaid invoice": status.is_stopped,
        }
    )


@app.command("top-up")
async def top_up(
    organization: OrganizationId,
    pack: Annotated[str | None, typer.Option(help="The pack that it has agreed to buy.")] = None,
    threshold: Annotated[int | None, number("Buy when fewer credits are left.")] = None,
    monthly_cap: Annotated[int | None, number("The most purchases in a month.")] = None,
    off: Annotated[bool, typer.Option("--off", help="Buy no more.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show an organization's automatic top-up, record its consent to one, or switch it off."""
    if pack is not None and threshold is not None and monthly_cap is not None and not off:
        await meter().billing.set_top_up(
            organization, pack=pack, threshold=threshold, monthly_cap=monthly_cap
        )
    elif (pack, threshold, monthly_cap) != (None, None, None):
        raise InvalidRequest("Give --pack, --threshold and --monthly-cap together, or only --off.")
    elif off:
        await meter().billing.stop_top_up(organization)
    agreed = await meter().billing.top_up(organization)
    if as_json or agreed is None:
        return terminal.show_outcome("Automatic top-ups are off.", agreed, as_json)
    terminal.show_facts(
        {
            "Pack": f"{agreed.pack}, {in_credits(agreed.credits)}",
            "Price": f"{money(agreed.amount, agreed.currency)} on {agreed.card}",
            "Threshold": figure(agreed.threshold),
            "This month": f"{agreed.bought_this_month:,} of {agreed.monthly_cap:,}",
            "Agreed": agreed.agreed_at,
            "Stopped": agreed.stopped_reason or False,
        }
    )


@app.command()
async def payments(organization: OrganizationId, as_json: AsJson = False) -> None:
    """List an organization's overage invoices and top-ups, newest first."""
    found = await every_page(partial(meter().billing.payments, organization), "before")
    if as_json:
        return terminal.show_json(found)
    terminal.show_table(
        [">Id", "Date", "Kind", ">Credits", ">Amount", "State", "In Stripe", "Problem"],
        [
            (
                str(p.id),
                p.created_at,
                p.kind,
                figure(p.credits),
                money(p.amount, p.currency),
                p.state,
                p.stripe_id,
                p.problem,
            )
            for p in found
        ],
        empty="The organization has had no overage invoice or top-up.",
    )


@app.command()
async def cancel_payment(
    organization: OrganizationId,
    payment_id: Annotated[int, typer.Argument(metavar="PAYMENT", help="Its id in `billing payments`.")],
    reason: Annotated[str | None, typer.Option(help="Why it is cancelled.")] = None,
    as_json: AsJson = False,
) -> None:
    """Call off a payment that has taken no money. Overage is forgiven, and top-ups stop."""
    payment = await meter().billing.cancel_payment(organization, payment_id, reason=reason)
    terminal.show_outcome(f"Payment {payment.id} is {payment.state}. {payment.problem}", payment, as_json)


@app.command()
async def collection(as_json: AsJson = False) -> None:
    """Show whether collection is paused, and how many payments are open."""
    _show_collection(await meter().billing.collection_status(), as_json)


@app.command()
async def pause(
    reason: Annotated[str | None, typer.Option(help="Why, for other operators.")] = None,
    as_json: AsJson = False,
) -> None:
    """Stop all overage invoices and top-ups from taking money."""
    _show_collection(await meter().billing.pause_collection(reason=reason), as_json)


@app.command()
async def resume(as_json: AsJson = False) -> None:
    """Let the payments that waited for a pause go at the next sweep."""
    _show_collection(await meter().billing.resume_collection(), as_json)


def _show_collection(status: CollectionStatus, as_json: bool) -> None:
    if as_json:
        return terminal.show_json(status)
    pause = {"Paused": status.paused_at or False} | ({"Reason": status.reason} if status.reason else {})
    terminal.show_facts({**pause, "Open payments": status.open_payments})
