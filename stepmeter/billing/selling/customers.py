"""Gives an organization its Stripe customer, and another when Stripe no longer has that one."""

from stepmeter.accounts.store import Store
from stepmeter.billing.api import StripeApi, key_mode
from stepmeter.core.errors import ConfigurationError, InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.db import billing, organizations, stripe_modes


class CustomerGone(InvalidRequest):
    """The organization's customer was deleted in Stripe, or exists only in test mode."""


async def create(store: Store, stripe: StripeApi, organization_id: str, replacing: str | None = None) -> str:
    """Makes a customer and returns the one that the organization then has. Calls at once make only one.

    For a day, an idempotency key returns the same customer even if that has been deleted. So the key includes
    the customer that is being replaced, and each replacement gets a new one.
    """
    async with store.organization(organization_id) as (_, organization):
        details = {"name": organization["name"], "metadata": {"organization_id": organization_id}}
        once = organization["created_at"].isoformat() + (replacing or "")
    made: str = (await stripe.post("customers", details, once=once))["id"]
    if await store.run(billing.organization_of_customer, made) not in (None, organization_id):
        # The key returned an earlier customer, which the operator has since given to another organization.
        made = (await stripe.post("customers", details, once=once + made))["id"]
    async with store.organization(organization_id, lock=True) as (connection, row):
        if (present := row["stripe_customer_id"]) not in (None, replacing):
            return str(present)
        await organizations.change(connection, organization_id, stripe_customer_id=made)
        if present:
            cause = f"The Stripe customer {present} no longer exists, and {made} replaces it"
            await organizations.record_change(connection, organization_id, cause)
    return made


async def is_gone(store: Store, stripe: StripeApi, customer: str) -> bool:
    """Says whether a customer was deleted, or is a test one that a live key cannot see.

    The wrong API key sees no customer either. That must not unlink those who pay, so it raises an error.
    """
    if customer.startswith("acct_"):  # An account of Accounts v2 is the operator's to replace.
        return False
    if found := await stripe.find("customers", customer):
        return bool(found.get("deleted"))
    whose = customer if key_mode(store.settings) else None
    if await store.run(stripe_modes.has_live_events, whose):
        raise ConfigurationError(
            f"Stripe has no customer {quoted(customer)}, though this database has had live payments. "
            "Check that STRIPE_API_KEY is of the right account and mode."
        )
    return True
