"""Collects a payment in two halves. Either may be repeated, run twice at once or die at any point.

Idempotency keys last a day, so they only save litter. A payment happens once because its row names one object
in Stripe, only that object is ever confirmed, and Stripe lets an object be paid once.
"""

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.billing.api import connect
from stepmeter.billing.selling import invoices, purchases
from stepmeter.billing.selling.outcome import PaymentOutcome
from stepmeter.db import organizations, payments
from stepmeter.settings import Settings

_KINDS = {"overage": (invoices.create, invoices.confirm), "top_up": (purchases.create, purchases.confirm)}
Report = dict[str, str | None]


async def prepare(store: Store, key: str) -> Report:
    """Creates the payment's draft invoice or unconfirmed PaymentIntent, which moves no money, and stores its
    id.
    """
    payment = await store.run(payments.get, key)
    if payment and payment["check_at"] and payment["stripe_id"] is None:
        async with connect(store.settings, retries=False) as stripe:
            made = await _KINDS[payment["kind"]][0](store, stripe, payment)
        if isinstance(made, PaymentOutcome):
            await store.run(_record, store.settings, payment, made)
        else:
            await store.run(payments.bind, key, made)
    return _report(await store.run(payments.get, key))


async def confirm(store: Store, key: str) -> Report:
    """Has Stripe collect the object that the payment's row names, and records how that stands."""
    payment = await store.run(payments.get, key)
    if payment and payment["check_at"] and payment["stripe_id"]:
        async with connect(store.settings, retries=False) as stripe:
            outcome = await _KINDS[payment["kind"]][1](store, stripe, payment)
        await store.run(_record, store.settings, payment, outcome)
    return _report(await store.run(payments.get, key))


async def _record(
    connection: AsyncConnection, settings: Settings, seen: RowMapping, outcome: PaymentOutcome
) -> None:
    """Writes an outcome to the payment's row. A failed top-up also stops the organization's top-ups."""
    id, state = seen["organization_id"], outcome.state
    await organizations.lock_all(connection, [id])
    payment = await payments.get(connection, seen["key"], lock=True)
    # An attempt that was overtaken knows nothing of the object that may be moving money by now.
    if not (payment and payment["check_at"] and payment["stripe_id"] == seen["stripe_id"]):
        return
    is_bad_news = state in ("unpaid", "failed") and state != payment["state"]
    await payments.change(
        connection,
        payment,
        state=state,
        problem=outcome.problem,
        check_at=payment["check_at"] if state in ("pending", "unpaid") else None,
        alert_due=payment["alert_due"] or (is_bad_news and settings.alerts.enabled),
    )
    if state == "failed" and purchases.is_agreed(await payments.agreement(connection, id), payment):
        await payments.suspend_agreement(connection, id, str(outcome.problem))
        await organizations.record_change(connection, id, "Automatic top-ups stopped: a purchase failed")


def _report(payment: RowMapping | None) -> Report:
    if payment is None:
        return {"state": "unknown: its organization was deleted, or it is another deployment's"}
    return {name: payment[name] for name in ("organization_id", "state", "stripe_id", "problem")}
