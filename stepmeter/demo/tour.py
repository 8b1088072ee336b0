"""The demo's story: a customer spends their last credits, is refused and upgrades. Others follow."""

import asyncio
import csv
import io
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from openai import AsyncOpenAI
from temporalio.client import WorkflowFailureError
from temporalio.worker import Worker

from stepmeter import QuotaExceeded, RunUsage, Settings, StepmeterError, invoke, terminal
from stepmeter.core.money import money
from stepmeter.core.text import count
from stepmeter.demo import books, narration
from stepmeter.demo.agent import OrderAgent, OrderQuestion
from stepmeter.demo.history import DEAR_FEATURE, add_sample_history
from stepmeter.demo.providers import Providers
from stepmeter.demo.subscription import PACK, Subscription, shop
from stepmeter.demo.support import SupportTicket, Ticket
from stepmeter.dev.lifetime import for_ever
from stepmeter.dev.stack import Stack
from stepmeter.testing.stripe_api import StandInStripe
from stepmeter.workbench.bench import Workbench, workbench

_ORGANIZATION = "acme"
_TOPPING_UP = "globex"
_LOSS_MAKING = "initech"
_THRESHOLD = 100
_USER = "maria"
_TASK_QUEUE = "support"
_STEPS = 5
_HISTORY = timedelta(days=27)
"""Shorter than any month, so that all of it falls in the current period."""
_TICKET = (
    "We were charged twice for invoice #20417, $480 each time. "
    "Our books close on Friday. Can you refund one before then?"
)
_TICKET_WORKFLOW = "ticket-4821"
_QUESTION = "Where is order 7731?"


async def tour(stack: Stack, providers: Providers, *, stays: bool) -> None:
    terminal.say(terminal.cell("Stepmeter demo", "bold"), ", on a temporary PostgreSQL and Temporal")
    terminal.console().print(terminal.cell(f"{providers.notice} Stripe is a stand-in.", "dim"))
    with StandInStripe() as stripe:
        signing = f"whsec_{secrets.token_hex(24)}"
        settings = Settings.load(
            env={**providers.env, "STRIPE_WEBHOOK_SECRET": signing, "STRIPE_API_KEY": stripe.api_key},
            meter_sdk_calls=True,
            search_attributes=True,
            # A sweep every minute would soon push the demo's runs down the Temporal UI's list.
            sweep_interval_seconds=3600,
            **shop(stripe),
        )
        # The worker stays, because the Temporal UI asks it for a run's details.
        async with workbench(stack, settings) as bench, _help_desk(bench, providers.models):
            run = await _story(bench, stripe, providers.models)
            narration.heading("Look around")
            run_url = f"{stack.temporal.ui_url}/namespaces/default/{run}"
            narration.link("The run in the Temporal UI (User Metadata has its credits):", run_url)
            narration.link("The dashboard, with the sample history:", bench.dashboard())
            terminal.say()
            if not stays:
                return terminal.say(
                    "The links end with the demo. On a terminal, without --exit, it stays up."
                )
            terminal.say("Ctrl-C stops the servers and deletes their data.")
            await for_ever()


@asynccontextmanager
async def _help_desk(bench: Workbench, models: list[str]) -> AsyncIterator[None]:
    provider, model = models[0].split(":")
    settings = bench.meter.settings
    # Anthropic serves OpenAI's SDK too.
    base_url = settings.providers[provider].base_url + "/v1" * (provider == "anthropic")
    key = settings.secrets.platform_keys[provider].get_secret_value()
    async with (
        AsyncOpenAI(base_url=base_url, api_key=key) as sdk,
        Worker(
            bench.client,
            task_queue=_TASK_QUEUE,
            workflows=[SupportTicket, OrderQuestion],
            activities=[OrderAgent(sdk, model).look_up],
        ),
    ):
        yield


async def _story(bench: Workbench, stripe: StandInStripe, models: list[str]) -> str:
    """Returns the first run's path in the Temporal UI."""
    try:
        subscriptions = await _subscribe(bench, stripe)
        run = await _resolve_ticket(bench, models)
        await _show_usage_rows(bench)
        await _refuse_then_upgrade(bench, subscriptions[_ORGANIZATION], models[-1])
        await _run_agent(bench, subscriptions[_TOPPING_UP])
    except WorkflowFailureError as failure:
        raise StepmeterError.find(failure) or failure from None
    await books.show_refill(bench, Subscription(bench, stripe, books.HOBBYIST))
    await books.show_refund(bench, _ORGANIZATION, _TICKET_WORKFLOW)
    await books.show_statement(bench)
    await books.show_margins(bench)
    return run


async def _subscribe(bench: Workbench, stripe: StandInStripe) -> dict[str, Subscription]:
    narration.heading("1. Acme is near the end of its plan")
    now, allowance = datetime.now(UTC), bench.meter.settings.plans["starter"].credits
    spent = {_ORGANIZATION: allowance - _STEPS, _TOPPING_UP: allowance - _THRESHOLD - 1, _LOSS_MAKING: 310}
    subscriptions = {name: Subscription(bench, stripe, name) for name in spent}

    async def prepare(name: str) -> None:
        await subscriptions[name].start("starter", now - _HISTORY)
        dear = [DEAR_FEATURE] * (name == _LOSS_MAKING)
        await add_sample_history(bench.meter, name, spent[name], now - _HISTORY, now, *dear)

    with terminal.progress("Adding sample history"):
        await asyncio.gather(*map(prepare, spent))
    narration.paragraph(f"Three customers have {_HISTORY.days} days of made-up usage, labelled as samples.")
    narration.balance("Before", await bench.meter.quota(_ORGANIZATION).status())
    return subscriptions


async def _resolve_ticket(bench: Workbench, models: list[str]) -> str:
    """Returns the run's path in the Temporal UI."""
    narration.heading("2. A workflow answers a support ticket")
    narration.labelled("Ticket", _TICKET)
    handle = await bench.client.start_workflow(
        SupportTicket.run,
        Ticket(_ORGANIZATION, _USER, _TICKET, small_model=models[0], writing_model=models[-1]),
        id=_TICKET_WORKFLOW,
        task_queue=_TASK_QUEUE,
        static_summary="Ticket 4821: charged twice",
    )
    with terminal.progress("Running the workflow"):
        resolution = await handle.result()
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
                money(Decimal(row["cost_usd"])) if row["cost_usd"] else None,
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
            user_id=_USER,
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


async def _run_agent(bench: Workbench, subscription: Subscription) -> None:
    narration.heading("6. An agent on OpenAI's own SDK is metered unchanged, and Globex tops up")
    quota = bench.meter.quota(_TOPPING_UP)
    await bench.meter.billing.set_top_up(_TOPPING_UP, pack=PACK, threshold=_THRESHOLD, monthly_cap=3)
    narration.paragraph(f"Globex has agreed to buy a pack when fewer than {_THRESHOLD} credits are left.")
    narration.balance("Before", before := await quota.status())
    with terminal.progress("Running the agent"):
        errand = await bench.client.execute_workflow(
            OrderQuestion.run, args=[_TOPPING_UP, _QUESTION], id="order-7731", task_queue=_TASK_QUEUE
        )
        payment = await subscription.top_up()
    after = await quota.status()
    narration.labelled("Question", _QUESTION)
    narration.labelled("Tools", ", ".join(errand.tools_used) or "none")
    narration.labelled(f"Answer ({count(after.used - before.used, 'credit')})", errand.answer, "bold green")
    if payment:
        price = money(payment.amount, payment.currency)
        narration.labelled("Top-up", f"{payment.credits:,} credits for {price}, {payment.state}")
    narration.balance("Now", after)
