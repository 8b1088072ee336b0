"""Reads which organization some events name, and explains why events cannot be applied yet."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field

from stepmeter.billing.facts import Checkout, Invoice, Pointer, StripeEvent, is_of_subscription, of_kind
from stepmeter.billing.history import History
from stepmeter.billing.packs import purchases
from stepmeter.billing.timeline import in_order
from stepmeter.core.text import count, quoted
from stepmeter.settings import Settings


@dataclass
class Obstacles:
    """What keeps the events about one Stripe object from having an effect."""

    problems: dict[str, str] = field(default_factory=dict)
    """For each event's id, what is missing and what the operator can do."""
    awaited_settings: set[str] = field(default_factory=set)
    """The prices and packs that the settings lack, such as "price:price_123" or "pack:boost"."""


def settings_keys(settings: Settings) -> list[str]:
    """Lists the prices and packs in the settings, in the form of `Obstacles.awaited_settings`."""
    prices = (f"price:{key}" for plan in settings.plans.values() for key in plan.stripe_prices)
    return [*prices, *(f"pack:{name}" for name in settings.packs)]


def customer_of(events: Sequence[StripeEvent]) -> tuple[str | None, str | None]:
    """Returns the customer that the events name, and its id in Accounts v2 if it has one."""
    facts = [event.fact for event in events if not isinstance(event.fact, Pointer)]
    customers, accounts = (fact.customer_id for fact in facts), (fact.account_id for fact in facts)
    return next(filter(None, customers), None), next(filter(None, accounts), None)


def named_organization(events: Sequence[StripeEvent]) -> str | None:
    """Returns the organization id in the events' metadata.

    The subscription's latest metadata counts first, then its Checkout session's, then an invoice's copy.
    """
    names = [
        *(subscription.terms.organization_id for _, subscription in reversed(in_order(events))),
        *(checkout.organization_id for _, checkout in of_kind(Checkout, events)),
        *(invoice.organization_id for _, invoice in of_kind(Invoice, events)),
    ]
    return next(filter(None, names), None)


def without_organization(settings: Settings, events: Sequence[StripeEvent]) -> Obstacles:
    """Explains events that belong to no organization yet."""
    (customer, _), named = customer_of(events), named_organization(events)
    link = f"`stepmeter organizations set-stripe-customer ORGANIZATION {shlex.quote(customer or '')}`"
    if named:
        problem = f"No organization has the id {quoted(named)}. Create it with "
        problem += f"`stepmeter organizations create {shlex.quote(named)}`"
        problem += f", or give its Stripe customer to another with {link}." if customer else "."
    elif customer:
        problem = f"No organization has the Stripe customer {quoted(customer)}. "
        problem += f"Give it to the one that pays, with {link}."
    else:
        remedies = "".join(_grant_by_hand(settings, checkout) for _, checkout in purchases(events)[:1])
        problem = (
            f"It names no organization and no customer. {remedies}"
            "Pass `client_reference_id` when you create a Checkout session."
        )
    waiting = [event for event, _ in purchases(events)] + [
        event
        for event in events
        if is_of_subscription(event.fact) or (isinstance(event.fact, Checkout) and event.fact.is_subscription)
    ]
    return Obstacles({event.id: problem for event in waiting})


def missing_from_settings(settings: Settings, history: History, is_granted: bool) -> Obstacles:
    """Explains events whose price or pack is not in the settings."""
    obstacles = Obstacles()
    for event, subscription in history.with_unknown_price():
        items = subscription.terms.items
        keys = [key for item in items for key in (item.price, item.lookup_key) if key]
        obstacles.awaited_settings |= {f"price:{key}" for key in keys}
        obstacles.problems[event.id] = (
            f"No plan has the price {' or '.join(map(quoted, keys[:6])) or 'of this subscription'}. "
            "Add it to a plan's `stripe_prices` in stepmeter.toml and restart the workers."
        ) + (" Its items are cut short; set STRIPE_API_KEY to read them all." * subscription.is_truncated)
    for event, checkout in [] if is_granted else purchases(history.events):
        pack = quoted(checkout.pack or "")
        if checkout.is_subscription:
            problem = f"The pack {pack} came with a subscription. {_grant_by_hand(settings, checkout)}"
            problem += "Sell packs in payment mode."
        else:
            problem = f"No pack is named {pack}. Add it to [packs] in stepmeter.toml and restart the workers."
            obstacles.awaited_settings.add(f"pack:{checkout.pack}")
        obstacles.problems[event.id] = problem
    return obstacles


def _grant_by_hand(settings: Settings, checkout: Checkout) -> str:
    pack = settings.packs.get(checkout.pack or "")
    what = f"the pack's {count(pack.credits, 'credit')}" if pack else "the pack, which the settings lack,"
    command = f"stepmeter grants add ORGANIZATION {pack.credits if pack else 'CREDITS'}"
    return f"Grant {what} by hand with `{command}`, and then dismiss this event. "
