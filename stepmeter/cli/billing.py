"""`stepmeter billing`."""

import logging

from stepmeter.cli.commands import AsJson, blocking, every_page, group, open_meter
from stepmeter.core.text import count
from stepmeter.dev import terminal
from stepmeter.dev.lifetime import start_logging

app = group("See and repair what Stripe has said.")


@app.command()
@blocking
async def unresolved(as_json: AsJson = False) -> None:
    """List the Stripe events that wait for a customer, price or pack to be mapped."""
    async with open_meter() as meter:
        events = await every_page(meter.billing.unresolved, "before")
    if as_json:
        return terminal.show_json(events)
    for each in events:
        terminal.say(terminal.cell(each.event_id, "bold"), f" {each.type}, ", each.received_at)
        terminal.say("  ", each.reason)
    if not events:
        terminal.say("No Stripe event is unresolved.")


@app.command()
@blocking
async def retry(as_json: AsJson = False) -> None:
    """Apply the unresolved events whose mapping now exists."""
    async with open_meter() as meter:
        with terminal.progress("Applying"):
            applied = await meter.billing.retry()
        left = len(await every_page(meter.billing.unresolved, "before"))
    terminal.show_counts({"applied_events": applied, "unresolved_events": left}, as_json)


@app.command()
@blocking
async def reconcile(as_json: AsJson = False) -> None:
    """Ask Stripe for every subscription, to repair missed webhooks. Needs STRIPE_API_KEY."""
    start_logging(logging.WARNING)
    async with open_meter() as meter:
        with terminal.progress("Asking Stripe") as update:
            report = await meter.billing.reconcile(
                on_progress=lambda done: update(f"Compared {count(done, 'subscription')}")
            )
    terminal.show_counts(vars(report), as_json)
