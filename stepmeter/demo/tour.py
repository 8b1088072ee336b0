"""The demo's story: a customer spends their last credits, is refused, upgrades and goes on."""

import csv
import io
import secrets
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from temporalio.client import WorkflowFailureError
from temporalio.worker import Worker

from stepmeter import QuotaExceeded, RunUsage, Settings, StepmeterError, invoke
from stepmeter.demo import narration
from stepmeter.demo.history import add_sample_history
from stepmeter.demo.providers import Providers
from stepmeter.demo.subscription import PRICES, Subscription
from stepmeter.demo.support import SupportTicket, Ticket
from stepmeter.demo.workbench import Workbench, workbench
from stepmeter.dev import terminal
from stepmeter.dev.lifetime import for_ever
from stepmeter.dev.stack import Stack

_ORGANIZATION = "acme"
_AGENT = "maria"
_TASK_QUEUE = "support"
_STEPS = 5
_HISTORY = timedelta(days=27)
"""Shorter than any month, so that all of it falls in the current period."""
_TICKET = (
    "We were charged twice for invoice #20417, $480 each time. "
    "Our books close on Friday. Can you refund one before then?"
)


async def tour(stack: Stack, providers: Providers, *, stays: bool) -> None:
    settings = Settings.load(
        env={**providers.env, "STRIPE_WEBHOOK_SECRET": f"whsec_{secrets.token_hex(24)}"},
        plans={plan: {"stripe_prices": [price]} for plan, price in PRICES.items()},
        search_attributes=True,
        # A sweep every minute would soon push the demo's runs down the Temporal UI's list.
        sweep_interval_seconds=3600,
    )
    terminal.say(terminal.cell("Stepmeter demo", "bold"), ", on a temporary PostgreSQL and Temporal")
    terminal.console().print(terminal.cell(providers.notice, "dim"))
    async with (
        workbench(stack, settings) as bench,
        Worker(bench.client, task_queue=_TASK_QUEUE, workflows=[SupportTicket]),
    ):
        subscription = await _subscribe(bench)
        run = await _resolve_ticket(bench, providers.models)
        await _show_usage_rows(bench)
        await _refuse_then_upgrade(bench, subscription, providers.models[-1])

        narration.heading("Look around")
        run_url = f"{stack.temporal.ui_url}/namespaces/default/{run}"
        narration.link("The run in the Temporal UI (User Metadata has its credits):", run_url)
        narration.link("The dashboard, with the sample history:", bench.dashboard(_ORGANIZATION))
        terminal.say()
        if not stays:
            return terminal.say("The links end with the demo. On a terminal, without --exit, it stays up.")
        terminal.say("Ctrl-C stops the servers and deletes their data.")
        await for_ever()


async def _subscribe(bench: Workbench) -> Subscription:
    narration.heading("1. Acme is near the end of its plan")
    subscription, now = Subscription(bench, _ORGANIZATION), datetime.now(UTC)
    spent = bench.meter.settings.plans["starter"].credits - _STEPS
    with terminal.progress("Adding sample history"):
        await subscription.start("starter", now - _HISTORY)
        await add_sample_history(bench.meter, _ORGANIZATION, spent, now - _HISTORY, now)
    narration.paragraph(f"{_HISTORY.days} days of made-up usage, labelled as sample history.")
    narration.balance("Before", await bench.meter.quota(_ORGANIZATION).status())
    return subscription


async def _resolve_ticket(bench: Workbench, models: list[str]) -> str:
    """Returns the run's path in the Temporal UI."""
    narration.heading("2. A workflow answers a support ticket")
    narration.labelled("Ticket", _TICKET)
    handle = await bench.client.start_workflow(
        SupportTicket.run,
        Ticket(_ORGANIZATION, _AGENT, _TICKET, small_model=models[0], writing_model=models[-1]),
        id="ticket-4821",
        task_queue=_TASK_QUEUE,
        static_summary="Ticket 4821: charged twice",
    )
    try:
        with terminal.progress("Running the workflow"):
            resolution = await handle.result()
    except WorkflowFailureError as failure:
        raise StepmeterError.find(failure) or failure from None
    usage: RunUsage = await handle.query("run_usage", result_type=RunUsage)
    terminal.say()
    narration.table(
        ["Step", "Model", ">Tokens", ">Credits"],
        [(s.summary, f"{s.provider}:{s.model}", s.usage.total_tokens, s.credits) for s in usage.steps],
    )
    terminal.say()
    review = "approved" if resolution.approved else "not approved"
    narration.labelled(
        f"Reply ({resolution.category}, {resolution.priority} priority, {review})", resolution.reply
    )
    return f"workflows/{handle.id}/{handle.result_run_id}"


async def _show_usage_rows(bench: Workbench) -> None:
    narration.heading("3. The steps are committed as one usage row for each model")
    export = "".join([chunk async for chunk in bench.meter.usage.export_csv(_ORGANIZATION, days=2)])
    rows = [row for row in csv.DictReader(io.StringIO(export)) if row["source_id"] == SupportTicket.__name__]
    narration.table(
        ["Model", "User", ">Calls", ">Tokens", ">Credits", ">Est. cost"],
        [
            (
                f"{row['provider']}:{row['model']}",
                row["user_id"],
                *(int(row[name]) if row[name] else None for name in ("calls", "total_tokens", "credits")),
                terminal.dollars(Decimal(row["cost_usd"])) if row["cost_usd"] else None,
            )
            for row in sorted(rows, key=lambda row: -int(row["calls"]))
        ],
    )
    terminal.say()
    narration.balance("After", await bench.meter.quota(_ORGANIZATION).status())


async def _refuse_then_upgrade(bench: Workbench, subscription: Subscription, model: str) -> None:
    async def follow_up() -> str:
        result = await invoke(
            bench.client,
            "Thank the customer for confirming that the refund arrived, in one sentence.",
            model=model,
            organization_id=_ORGANIZATION,
            user_id=_AGENT,
            source="compose",
            source_id="Follow-up",
            summary="Thank the customer",
        )
        return result.text

    narration.heading("4. The next call is refused before any provider is paid")
    try:
        await follow_up()
    except QuotaExceeded as refusal:
        narration.labelled("QuotaExceeded", refusal.message, "bold red")
    else:
        raise StepmeterError("A call was answered that the quota should have refused.")

    narration.heading("5. Acme upgrades in Stripe, and the same call goes through")
    narration.paragraph(await subscription.change_plan("growth"))
    narration.labelled("Answer", await follow_up(), "bold green")
    narration.balance("Now", await bench.meter.quota(_ORGANIZATION).status())
