"""Checks what a caller asks Checkout to sell, and turns that into the parameters of a Stripe session."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stepmeter.billing import packs
from stepmeter.billing.api import Json
from stepmeter.billing.selling import catalog
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.settings import Settings
from stepmeter.settings.checkout_options import checked_options


@dataclass(frozen=True)
class CheckoutOrder:
    """One plan or one pack, or neither if the order only saves a card."""

    plan: str | None
    pack: str | None
    price: str | None
    """The price's id or lookup key."""
    seats: int
    save_card: bool
    options: Json
    """The user's own session parameters: those of the settings, and the caller's on top."""


def checked(
    settings: Settings,
    plan: str | None,
    pack: str | None,
    price: str | None,
    seats: int | None,
    save_card: bool,
    options: Mapping[str, Any] | None,
) -> CheckoutOrder:
    if not isinstance(save_card, bool):
        raise InvalidRequest("`save_card` must be True or False.")
    if (plan is None) == (pack is None) and (plan is not None or not save_card):
        raise InvalidRequest("Give either a `plan` or a `pack`, or only `save_card`.")
    if plan is None and (price is not None or seats is not None):
        raise InvalidRequest("`price` and `seats` go with a `plan`.")
    seats = 1 if seats is None else checks.whole_number("seats", seats, 1, 999_999)
    usual = settings.stripe.checkout_options.save_card
    if plan is not None:
        (plan, price), usual = (
            catalog.plan_on_sale(settings, plan, price),
            settings.stripe.checkout_options.plan,
        )
        if seats > 1 and not settings.plans[plan].per_seat:
            raise InvalidRequest(
                f"More seats would buy no more credits. Set plans.{plan}.per_seat, or sell one."
            )
    elif pack is not None:
        (pack, price), usual = catalog.pack_on_sale(settings, pack), settings.stripe.checkout_options.pack
    return CheckoutOrder(plan, pack, price, seats, save_card, _merged(usual, _own_options(options)))


def _own_options(options: Mapping[str, Any] | None) -> Json:
    if not isinstance(options, Mapping | None):
        raise InvalidRequest(f"`options` must be a dict of session parameters, not {type(options).__name__}.")
    try:
        return checked_options(options or {})
    except ValueError as error:
        raise InvalidRequest(f"`options` {error}.") from None


def session_parameters(
    settings: Settings,
    order: CheckoutOrder,
    price: Json | None,
    buyer: tuple[str, str],
    trial_days: int | None,
) -> Json:
    """Returns all of a session's parameters but its URLs. `buyer` is the organization and its customer.

    The user's options override the settings' switches. They cannot touch what says who bought what.
    """
    (organization_id, customer), stripe = buyer, settings.stripe
    named = {"organization_id": organization_id}
    # Stripe would be the merchant under Managed Payments, which allows neither saved cards nor our invoices.
    session: Json = {"customer": customer, "metadata": named, "managed_payments": {"enabled": False}}
    # Stripe takes 200 characters here. The metadata has the id in any case.
    session["client_reference_id"] = organization_id if len(organization_id) <= 200 else None
    if price is None:
        session |= {"mode": "setup", "allowed_payment_method_types": ["card"]}
        # Stripe Tax needs an address for the top-ups that this card is to pay.
        session["billing_address_collection"] = "required" if stripe.automatic_tax else None
    else:
        is_metered = (price.get("recurring") or {}).get("usage_type") == "metered"
        item: Json = {"price": price["id"], "quantity": None if is_metered else order.seats}
        session |= {"line_items": [item], **_tax_and_discounts(settings, order)}
        if order.pack is None:
            has_own_trial = "trial_end" in order.options.get("subscription_data", {})
            terms = {"trial_period_days": None if has_own_trial else trial_days}
            terms_of_tax = {"default_tax_rates": stripe.tax_rates or None}
            session |= {
                "mode": "subscription",
                "subscription_data": {"metadata": named, **terms, **terms_of_tax},
            }
        else:
            item["tax_rates"] = stripe.tax_rates or None
            session |= _pack_parameters(settings, order.pack, named, order.save_card)
    session = _merged(session, order.options)
    return _merged({"customer_update": _customer_update(session)}, session)


def _tax_and_discounts(settings: Settings, order: CheckoutOrder) -> Json:
    stripe = settings.stripe
    # Stripe refuses a field for promotion codes on a page that already has a discount.
    takes_codes = stripe.allow_promotion_codes and not order.options.get("discounts")
    return {
        "automatic_tax": {"enabled": True} if stripe.automatic_tax else None,
        "tax_id_collection": {"enabled": True} if stripe.tax_id_collection else None,
        "allow_promotion_codes": takes_codes or None,
    }


def _pack_parameters(settings: Settings, pack: str, named: dict[str, str], save_card: bool) -> Json:
    invoice = {"enabled": True, "invoice_data": {"metadata": named}}
    return {
        "mode": "payment",
        "metadata": named | packs.sold_as(pack, settings.packs[pack]),
        "payment_intent_data": {"setup_future_usage": "off_session"} if save_card else None,
        "invoice_creation": invoice if settings.stripe.invoice_packs else None,
    }


def _customer_update(session: Json) -> Json | None:
    """Lets the page save the address and name on the customer, without which Stripe refuses to tax."""

    def is_on(name: str) -> bool:
        return isinstance(session.get(name), dict) and bool(session[name].get("enabled"))

    if session["customer"].startswith("acct_"):  # Stripe takes this parameter only with a plain customer.
        return None
    update = {"name": "auto"} if is_on("tax_id_collection") else {}
    if update or is_on("automatic_tax") or session.get("billing_address_collection") == "required":
        update["address"] = "auto"
    if is_on("automatic_tax") and session.get("shipping_address_collection"):
        update["shipping"] = "auto"
    return update or None


def _merged(base: Json, changes: Json) -> Json:
    """Lays parameters over others, table by table."""
    tables = [
        key for key, new in changes.items() if isinstance(new, dict) and isinstance(base.get(key), dict)
    ]
    return base | changes | {key: _merged(base[key], changes[key]) for key in tables}
