"""The end of the demo's story: a daily refill, a refund, and what the books say at the month's end."""

from datetime import UTC, datetime, timedelta

from stepmeter import Usage, UsageRequest
from stepmeter.core.money import money
from stepmeter.core.text import count
from stepmeter.demo import narration
from stepmeter.demo.subscription import DAILY_CREDITS, DAILY_PLAN, Subscription
from stepmeter.workbench.bench import Workbench

HOBBYIST = "hooli"
_CALLS = {"Yesterday": 7, "Today": 3}


async def show_refill(bench: Workbench, subscription: Subscription) -> None:
    narration.heading(f"7. Hooli's plan adds {DAILY_CREDITS} credits every day, which are spent first")
    now, rows = datetime.now(UTC), []
    await subscription.start(DAILY_PLAN, now - timedelta(days=2))
    for (day, calls), moment in zip(_CALLS.items(), (now - timedelta(days=1), now), strict=True):
        call = UsageRequest(
            organization_id=HOBBYIST,
            provider="openai",
            model="gpt-6-sol",
            usage=Usage(3800, 400),
            source="Help chat (sample)",
            timestamp=moment,
        )
        await bench.meter.usage.track_usage_batch([call] * calls)
        left = {each.source: each.remaining for each in (await bench.meter.quota(HOBBYIST).status()).balances}
        rows.append((day, calls, left.get("refill", 0), left["allowance"]))
    narration.table(["Day", ">Calls", ">Left of today's refill", ">Left of the month's allowance"], rows)
    narration.paragraph(f"Yesterday's calls took that day's {DAILY_CREDITS}, and then the allowance.")


async def show_refund(bench: Workbench, organization_id: str, workflow_id: str) -> None:
    narration.heading("8. Acme did not like the ticket's reply, so support refunds that workflow")
    for label in ("Refund", "The same again"):
        refund = await bench.meter.usage.refund(organization_id, workflow_id=workflow_id, reason="Poor reply")
        narration.labelled(label, f"{count(refund.credits, 'credit')} given back for {workflow_id}")
    narration.balance("Now", await bench.meter.quota(organization_id).status())


async def show_statement(bench: Workbench) -> None:
    statement = await bench.meter.usage.statement(f"{datetime.now(UTC):%Y-%m}")
    narration.heading(f"9. The statement for {statement.month} says what was used, and what is still owed")
    used = ", ".join(f"{source} {credits:,}" for source, credits in statement.used_by_source.items())
    narration.labelled("Credits used, less refunds", used)
    figures = ("opening", "added", "used", "expired", "revoked", "closing")
    narration.table(
        ["", *(f">{name.title()}" for name in figures)],
        [("Packs and grants", *(getattr(statement, name) for name in figures))],
    )
    unspent = " and ".join(money(amount, currency) for currency, amount in statement.unspent.items())
    narration.labelled("Paid for and not yet spent", unspent or "nothing")


async def show_margins(bench: Workbench) -> None:
    narration.heading("10. Which customers pay for themselves, over 30 days")
    narration.table(
        ["Organization", ">Credits", ">Provider cost", ">Revenue", ">Margin"],
        [
            (o.organization_id, o.credits, money(o.cost), money(o.revenue.get("usd")), money(o.margin))
            for o in (await bench.meter.usage.margins()).organizations
        ],
    )
    narration.paragraph("Calls on a customer's own key are no cost of ours, and are left out.")
