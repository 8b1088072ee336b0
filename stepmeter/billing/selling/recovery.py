"""Finds the payments that Stripe has and the database lacks, as it does after a backup is restored.

Stripe is the only record that a restore does not take back. So every payment looks there before it moves
money, and `reconcile` looks for all organizations. What is found is added to the books.
"""

import logging
import re
from contextlib import aclosing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Literal

from sqlalchemy import RowMapping

from stepmeter.accounts.payments import key_in
from stepmeter.accounts.store import Store
from stepmeter.billing import imported, replies
from stepmeter.billing.api import Json, StripeApi, StripeRefused
from stepmeter.billing.facts import read_rows
from stepmeter.billing.selling import catalog, spares
from stepmeter.billing.selling.outcome import CREDITS, ORGANIZATION_CREATED, SUBSCRIPTION, PaymentOutcome
from stepmeter.billing.selling.tax import TAX_ADDED
from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import quoted
from stepmeter.db import billing, imports, organizations, payments, rebuilt_payments
from stepmeter.db.rebuilt_payments import FoundPayment
from stepmeter.records import PaymentState

_logger = logging.getLogger(__name__)

_ROUTES = {"overage": "invoices", "top_up": "payment_intents"}
_RECONCILED_TIME = timedelta(days=90)
_LONGEST_DEBIT = timedelta(days=20)
_Rebuilt = Literal["added", "skipped", "waits"]


async def look_first(store: Store, stripe: StripeApi, payment: RowMapping) -> bool:
    """Adds the payer's lost payments to the books, and says whether this one is still to be made as it is.

    If the payment has its object already, the spare ones are discarded, so that only that one can move money.
    """
    id, kind = payment["organization_id"], payment["kind"]
    since = payment["starts_at"] or payment["created_at"].astimezone(UTC).replace(day=1) - _LONGEST_DEBIT
    listed = await _unknown_of_customer(store, stripe, kind, since, payment["customer_id"])
    unknown = [each for each in listed if each["metadata"]["organization_id"] == id]
    in_use = set(await store.run(payments.open_keys, id)) - {payment["key"]}
    for payload in unknown:
        now: Json | None = payload
        if spares.is_unfinished(payload) and payment["stripe_id"] and key_in(payload) not in in_use:
            discard = spares.delete_draft if kind == "overage" else spares.cancel_intent
            now = await discard(stripe, payload["id"])
        if now and await _rebuild(store, stripe, now) == "waits":
            await store.run(
                payments.note, payment["key"], void_reason="An earlier top-up is still under way."
            )
    after = await store.run(payments.get, payment["key"])
    return after is not None and all(
        after[name] == payment[name] for name in ("id", "stripe_id", "void_reason")
    )


async def rebuild_all(store: Store, stripe: StripeApi) -> int:
    """Adds every organization's lost payments of the last 90 days to the books, and returns how many."""
    settings, rebuilt = store.settings, 0
    is_sold = {"overage": catalog.has_overage(settings), "top_up": catalog.pack_prices(settings)}
    since = await store.run(organizations.now) - _RECONCILED_TIME
    for kind in filter(is_sold.get, _ROUTES):
        for payload in await _unknown(store, stripe, kind, since):
            with failing_alone(f"rebuild the payment {quoted(payload['id'])}"):
                rebuilt += await _rebuild(store, stripe, payload) == "added"
    return rebuilt


async def object_to_doubles(store: Store) -> int:
    """Logs each payment that was made twice and has not been put right, and returns how many there are."""
    doubles = await store.run(rebuilt_payments.doubles)
    for organization_id, problem in doubles:
        _logger.warning("%s was charged twice: %s.", quoted(organization_id), problem)
    return len(doubles)


async def _unknown_of_customer(
    store: Store, stripe: StripeApi, kind: str, since: datetime, customer_id: str
) -> list[Json]:
    try:
        return await _unknown(store, stripe, kind, since, customer=customer_id)
    except StripeRefused:
        customer = await stripe.find("customers", customer_id)
        if customer and not customer.get("deleted"):
            raise
        return []  # A customer that Stripe does not have cannot be charged again.


async def _unknown(store: Store, stripe: StripeApi, kind: str, since: datetime, **filters: str) -> list[Json]:
    """Returns Stepmeter's objects of one kind that no payment names, oldest first, back to `since` at least.

    It lists and does not search, because Stripe's search can be an hour behind.
    """
    found: list[Json] = []
    async with aclosing(stripe.pages(_ROUTES[kind], **filters)) as pages:
        async for page, _ in pages:
            if ours := [each for each in page if _is_ours(each, kind)]:
                known = await store.run(rebuilt_payments.known_among, [each["id"] for each in ours])
                found += [each for each in ours if each["id"] not in known]
            if page and page[-1]["created"] < since.timestamp():
                break
    return found[::-1]


def _is_ours(payload: Json, kind: str) -> bool:
    metadata = payload.get("metadata") or {}
    return bool(key_in(payload) and metadata.get("stepmeter") == kind and metadata.get("organization_id"))


async def _rebuild(store: Store, stripe: StripeApi, payload: Json) -> _Rebuilt:
    """Adds one object's payment to the books. An open top-up "waits" while the books have another."""
    if spares.is_unfinished(payload) or payload["status"] == "canceled":
        return "skipped"
    organization = await store.run(organizations.get, payload["metadata"]["organization_id"])
    if organization is None:
        return "skipped"
    if payload["object"] == "invoice":
        return await _rebuild_invoice(store, stripe, payload, organization)
    return await _rebuild_top_up(store, payload)


async def _rebuild_invoice(
    store: Store, stripe: StripeApi, invoice: Json, organization: RowMapping
) -> _Rebuilt:
    found = _read_invoice(invoice)
    if found is None:
        return "skipped"
    is_older = _is_older_than(organization["created_at"], invoice, found)
    if is_older and not await _came_by_import(store, organization, found):
        return "skipped"  # It is of a deleted organization that had the same id.
    overlapping = () if is_older else await store.run(rebuilt_payments.overlapping, found)
    discarded = [
        other["stripe_id"]
        for other in overlapping
        if other["check_at"]
        and other["stripe_id"]
        and not await spares.delete_draft(stripe, other["stripe_id"])
    ]
    if found.state == "paid":
        await replies.record(store, "invoice", invoice)
    async with store.organization(found.organization_id, lock=True) as (connection, _):
        if await rebuilt_payments.known_among(connection, [found.stripe_id]):
            return "skipped"
        if is_older:
            await rebuilt_payments.add_invoice_from_before_import(connection, found)
        else:
            await rebuilt_payments.add_invoice(connection, found, discarded)
    return "added"


def _read_invoice(invoice: Json) -> FoundPayment | None:
    """Returns None for an invoice that bills no overage, as one does whose item was removed."""
    for line in invoice["lines"]["data"]:
        description = line.get("description") or ""
        # Release 0.2 gave the credits only in the description: "Overage: 1,200 credits at 0.01 USD".
        counts = re.findall(r"(\d[\d,]*) credits? at ", description) or [
            invoice["metadata"].get(CREDITS, "0")
        ]
        credits = sum(int(each.replace(",", "")) for each in counts)
        if credits and line["amount"] > 0:
            found = _read(invoice, line["amount"], credits, description)
            start, end = (datetime.fromtimestamp(line["period"][side], UTC) for side in ("start", "end"))
            state: PaymentState = invoice["status"] if invoice["status"] in ("paid", "void") else "pending"
            return replace(found, state=state, starts_at=start, ends_at=end)
    return None


def _is_older_than(organization_since: datetime, invoice: Json, found: FoundPayment) -> bool:
    if created := invoice["metadata"].get(ORGANIZATION_CREATED):
        return bool(created != str(organization_since.timestamp()))
    return found.ends_at is not None and found.ends_at < organization_since.replace(microsecond=0)


async def _came_by_import(store: Store, organization: RowMapping, found: FoundPayment) -> bool:
    """Says whether an invoice was made for this organization in the database that it was exported from."""
    if organization["stripe_customer_id"] != found.customer_id:
        return False
    if await store.run(billing.has_tombstone, [f"organization {found.organization_id}"], found.created_at):
        return False
    return await store.run(imports.last, found.organization_id) is not None


async def _rebuild_top_up(store: Store, intent: Json) -> _Rebuilt:
    metadata = intent["metadata"]
    pack = store.settings.packs.get(metadata.get("pack", ""))
    credits = int(metadata.get(CREDITS) or (pack.credits if pack else 1))
    amount = intent["amount"] - int(metadata.get(TAX_ADDED, 0))
    found = _read(intent, amount, credits, intent.get("description") or "Automatic top-up")
    names = [f"payment {found.stripe_id}", f"organization {found.organization_id}"]
    if await store.run(billing.has_tombstone, names, found.created_at):
        return "skipped"
    if intent["status"] == "succeeded":
        outcome = await grant(store, intent, intent["created"])
        found = replace(found, state=outcome.state, problem=outcome.problem)
    async with store.organization(found.organization_id, lock=True) as (connection, _):
        if await rebuilt_payments.known_among(connection, [found.stripe_id]):
            return "skipped"
        return "added" if await rebuilt_payments.add_top_up(connection, found) else "waits"


def _read(payload: Json, amount: int, credits: int, description: str) -> FoundPayment:
    return FoundPayment(
        kind=payload["metadata"]["stepmeter"],
        key=str(key_in(payload)),
        organization_id=payload["metadata"]["organization_id"],
        customer_id=payload.get("customer") or payload["customer_account"],
        stripe_id=payload["id"],
        state="pending",
        currency=payload["currency"],
        amount=amount,
        credits=credits,
        description=description,
        subscription_id=payload["metadata"].get(SUBSCRIPTION),
        created_at=datetime.fromtimestamp(payload["created"], UTC),
    )


async def grant(store: Store, intent: Json, paid_at: int | None = None) -> PaymentOutcome:
    """Grants the pack of a top-up that has succeeded, once, and returns how its payment stands."""
    await replies.record(store, "payment_intent", intent, paid_at)
    stored = await store.run(billing.get_object, intent["id"])
    if stored and stored["grant_id"]:
        return PaymentOutcome("paid")
    rows, owner = (
        await store.run(billing.events_of_objects, [intent["id"]]),
        stored and stored["organization_id"],
    )
    if owner and await store.run(imported.pack_problems, owner, read_rows(rows)) is not None:
        return PaymentOutcome("paid", "It was paid before an import, whose extra credits include its pack.")
    if any(row["dismissal"] for row in rows):
        return PaymentOutcome("paid", "Its pack was left for the operator to grant.")
    # It stays open, so that nothing more is bought for a balance that has not grown.
    remedy = "See `stepmeter billing unresolved`."
    return PaymentOutcome("pending", f"It is paid, but its pack is not granted. {remedy}")
