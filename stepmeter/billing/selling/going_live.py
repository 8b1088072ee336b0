"""Clears what Stripe's test mode left in a database that now has a live key.

A live key sees no test object, so no event will ever end a test subscription, and no invoice to a test
customer can be paid. Every step here can be repeated, so a run that is cut off is finished by the next.
"""

from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.payments import record_invoices
from stepmeter.accounts.store import Store
from stepmeter.billing import allowances
from stepmeter.billing.api import connect, is_other_mode, key_mode
from stepmeter.core.errors import ConfigurationError
from stepmeter.core.text import quoted
from stepmeter.db import billing, grants, organizations, payments, stripe_modes
from stepmeter.settings import Settings


@dataclass(frozen=True)
class GoLiveReport:
    """What test mode had left behind."""

    organization_ids: tuple[str, ...]
    """The organizations that had a test customer, subscription or purchase."""
    test_customers: int
    test_objects: int
    """How many subscriptions, payments and invoices of test mode were stored."""


async def go_live(store: Store, dry_run: bool) -> GoLiveReport:
    if not key_mode(store.settings) or is_other_mode(store.settings, True):
        raise ConfigurationError(
            "Going live needs a live STRIPE_API_KEY. Set one, and remove stripe.live_mode if it is false."
        )
    customers = await _test_customers(store)
    objects = await store.run(stripe_modes.test_objects, customers)
    payers = await store.run(stripe_modes.organizations_of, customers)
    if not dry_run:
        for row in objects:
            await store.run(_remove_object, store.settings, row["id"])
        for organization_id in payers:
            await store.run(_unlink, organization_id, customers)
    owners = {row["organization_id"] for row in objects if row["organization_id"]}
    return GoLiveReport(tuple(sorted({*owners, *payers})), len(customers), len(objects))


async def _test_customers(store: Store) -> set[str]:
    """Returns the known customers that the live key cannot see, and that have had no live event."""
    modes = await store.run(stripe_modes.customers)
    # An id of Accounts v2 cannot be fetched as a customer, so only its events tell its mode.
    found = {id for id, is_live in modes.items() if id.startswith("acct_") and is_live is False}
    plain = {id: is_live for id, is_live in modes.items() if not id.startswith("acct_")}
    async with connect(store.settings) as stripe:
        live = next((id for id, is_live in plain.items() if is_live), None)
        if live and await stripe.find("customers", live) is None:
            raise ConfigurationError(
                f"Stripe has no customer {quoted(live)}, who has had live events. Nothing was changed. "
                "Check that STRIPE_API_KEY is of the right account."
            )
        for id, is_live in plain.items():
            if not is_live and await stripe.find("customers", id) is None:
                found.add(id)
    return found


async def _remove_object(connection: AsyncConnection, settings: Settings, object_id: str) -> None:
    """Removes a test subscription, payment or invoice, with the plan, pack and revenue that it gave."""
    await billing.lock_object(connection, object_id)
    row = await billing.get_object(connection, object_id)
    owner = row["organization_id"] if row else None
    if not (row and owner and await organizations.lock_all(connection, [owner])):
        return await billing.remove_object(connection, object_id)
    if row["grant_id"] and (grant := await grants.get(connection, owner, row["grant_id"])):
        cause = "Extra credits revoked: they were bought in Stripe's test mode"
        await grants.set_revoked(connection, grant, grant["credits"], cause)
    await allowances.adopt(connection, settings, owner)
    await billing.remove_object(connection, object_id)
    await allowances.follow(connection, settings, owner, None)


async def _unlink(connection: AsyncConnection, organization_id: str, customers: Collection[str]) -> None:
    """Takes test customers from an organization, with its top-ups on their cards and what they owe."""
    organization = await organizations.get(connection, organization_id, lock=True)
    if organization is None:
        return
    if (customer := organization["stripe_customer_id"]) in customers:
        await organizations.change(connection, organization_id, stripe_customer_id=None)
        cause = f"The Stripe customer {customer} was unlinked: it exists only in test mode"
        await organizations.record_change(connection, organization_id, cause)
    agreed = await payments.agreement(connection, organization_id)
    if agreed and agreed["customer_id"] in customers:
        await payments.set_agreement(connection, organization_id)
    # The books want all overage on an invoice, so it is put on one, which is void from the start.
    uninvoiced = await payments.to_invoice(connection, organization_id, is_final=True)
    if any(row["customer_id"] in customers for row in uninvoiced):
        await record_invoices(connection, organization_id, is_final=True)
    for key in await payments.open_keys(connection, organization_id):
        payment = await payments.get(connection, key, lock=True)
        if payment and payment["customer_id"] in customers:
            problem = "Its customer exists only in Stripe's test mode."
            await payments.change(connection, payment, state="void", problem=problem, check_at=None)
