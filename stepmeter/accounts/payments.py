"""Records the payments that have come due, and hands each to its workflow. Nothing here calls Stripe."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta
from decimal import Decimal
from itertools import groupby
from operator import itemgetter
from typing import Any

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection
from temporalio.client import Client
from temporalio.common import WorkflowIDConflictPolicy

from stepmeter.accounts.store import Store
from stepmeter.core import wire
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.isolation import failing_alone
from stepmeter.core.money import from_minor_units, money, smallest_charge_step
from stepmeter.core.text import count, quoted, shorten
from stepmeter.db import payments
from stepmeter.settings import Settings
from stepmeter.workflows.billing import PAYMENT

MARK = "stepmeter_payment"
"""The key in a Stripe object's metadata that names its payment."""

# The least that Stripe charges, in its units, where that is not 50.
_MINIMUMS = {"gbp": 30, "aed": 200, "myr": 200, "pln": 200, "ron": 200, "dkk": 250, "nok": 300, "sek": 300}
_MINIMUMS |= {"hkd": 400, "mxn": 1000, "thb": 1000, "czk": 1500, "huf": 17_500}


async def record_due(store: Store) -> None:
    """Any number of workers may do this at once: what is due is read again under the organization's lock."""
    async with store.database.transaction() as connection:
        owing = {owed[0]["organization_id"] for owed, _ in _invoices(await payments.to_invoice(connection))}
        short = await payments.short_of_credits(connection, store.rules)
    for id in sorted({*owing, *short}):
        with failing_alone(f"record the payments of {quoted(id)}"):
            async with store.organization(id, lock=True, patience_seconds=1) as (connection, _):
                await record_invoices(connection, id)
                await payments.add_top_up(connection, id, store.rules)


async def record_invoices(
    connection: AsyncConnection, organization_id: str, *, is_final: bool = False
) -> None:
    """Records the overage invoices that a locked organization is due."""
    for owed, amount in _invoices(await payments.to_invoice(connection, organization_id, is_final=is_final)):
        await payments.add_invoice(connection, owed, amount, _description(owed))


async def still_to_collect(
    connection: AsyncConnection, organization_id: str, left_to_stripe: Collection[str]
) -> str | None:
    """Says how much overage deleting an organization would lose, such as "$1.50", or returns None.

    `left_to_stripe` are the keys of invoices that Stripe goes on collecting by itself.
    """
    uninvoiced = _invoices(await payments.to_invoice(connection, organization_id, is_final=True))
    totals: Counter[str] = Counter()
    for owed, amount in uninvoiced:
        totals[owed[0]["currency"]] += amount
    for payment in await payments.open_invoices(connection, organization_id):
        if payment["key"] not in left_to_stripe:
            totals[payment["currency"]] += payment["amount"]
    return " and ".join(money(from_minor_units(total, each), each) for each, total in totals.items()) or None


async def check_no_top_up_is_under_way(connection: AsyncConnection, organization_id: str) -> None:
    """Refuses a deletion after which a top-up's money could arrive, with nobody to give its pack to."""
    if top_up := await payments.top_up_in_stripe(connection, organization_id):
        amount = money(from_minor_units(top_up["amount"], top_up["currency"]), top_up["currency"])
        raise InvalidRequest(
            f"The organization {quoted(organization_id)} has a top-up of {amount} under way "
            f"({top_up['stripe_id']}), so it was not deleted. Wait until the payment {top_up['id']} "
            "has ended, or cancel it if its debit has not begun. To delete now, set `abandon_top_up`, "
            "and refund the money in Stripe if it arrives."
        )


def _invoices(rows: Sequence[RowMapping]) -> Iterator[tuple[list[RowMapping], int]]:
    """Yields the rows and the amount of each invoice, which is one for each payer and subscription.

    A sum that is too small for Stripe to charge joins the payer's next subscription's, or else waits.
    """
    for (_, _, currency), of_payer in groupby(rows, itemgetter("organization_id", "customer_id", "currency")):
        by_subscription = defaultdict(list)
        for row in of_payer:
            by_subscription[row["subscription_id"]].append(row)
        owed: list[RowMapping] = []
        for of_subscription in by_subscription.values():
            owed += of_subscription
            if (amount := invoice_amount(owed, currency)) >= minimum_charge(currency):
                yield owed, amount
                owed = []


def invoice_amount(owed: Sequence[RowMapping], currency: str) -> int:
    """What some rows of `to_invoice` come to in Stripe's units, rounded down to what Stripe can charge."""
    total = sum((row["owed"] * row["price"] for row in owed), Decimal(0))
    step = smallest_charge_step(currency)
    return int(total / from_minor_units(step, currency)) * step


def minimum_charge(currency: str) -> int:
    return _MINIMUMS.get(currency, 50)


def _description(owed: Sequence[RowMapping]) -> str:
    parts = (
        f"{count(sum(row['owed'] for row in owed if row['price'] == price), 'credit')} "
        f"at {price.normalize():f} {owed[0]['currency'].upper()}"
        for price in dict.fromkeys(row["price"] for row in owed)
    )
    return shorten(f"Overage: {', '.join(parts)}", 500)


async def start_due(store: Store, client: Client) -> None:
    """A payment is started again until it has ended, so none depends on one run or on a webhook."""
    for row in await store.run(payments.due):
        with failing_alone(f"start a payment of {quoted(row['organization_id'])}"):
            await start(client, store.settings, row["key"], row["description"])
            await store.run(payments.postpone, row["key"])


async def start(client: Client, settings: Settings, key: str, summary: str = "Stripe has news") -> None:
    await client.start_workflow(
        PAYMENT,
        wire.pack(key),
        id=workflow_id(settings, key),
        task_queue=settings.task_queue,
        id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
        static_summary=shorten(summary, 200),
        rpc_timeout=timedelta(seconds=5),
    )


def workflow_id(settings: Settings, key: str) -> str:
    return f"{settings.task_queue}-payment-{key}"


def named_in(event: Any) -> str | None:
    """The payment that a webhook's payload is about. Only its workflow reads the state, from Stripe."""
    return key_in(_field(_field(event, "data"), "object"))


def key_in(payload: Any) -> str | None:
    """Returns the key of the payment that an object in Stripe was made for, if it was made for one."""
    key = _field(_field(payload, "metadata"), MARK)
    is_key = isinstance(key, str) and re.fullmatch("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", key)
    return str(key) if is_key else None


def _field(payload: Any, name: str) -> Any:
    return payload.get(name) if isinstance(payload, dict) else None
