"""Keeps events and gives them their effect, one subject (a subscription, payment or invoice) at a time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.billing import allowances, mapping, packs, returns, revenue
from stepmeter.billing.facts import Event, Invoice, Subscription, by_subject, kept, of_kind
from stepmeter.billing.history import History
from stepmeter.billing.timeline import is_in_doubt
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import quoted, shorten
from stepmeter.db import billing, grants, organizations
from stepmeter.db.billing_tables import READ
from stepmeter.settings import Settings

_MAX_ROUNDS = 20


@dataclass
class Effect:
    organization_id: str | None = None
    customer_id: str | None = None
    named: str | None = None
    former: str | None = None
    """The organization that had the subject before."""
    grant_id: int | None = None
    is_new: bool = False
    """Whether any of the events was seen for the first time."""
    changed: set[str] = field(default_factory=set)
    """The organizations whose allowance or extra credits moved."""
    problems: dict[str, str] = field(default_factory=dict)
    resolved: int = 0
    """Events that have left the list of unresolved ones."""
    is_in_doubt: bool = False


async def record(store: Store, subject_id: str, events: Sequence[Event]) -> Effect:
    """Keeps and applies events about one subject. Doing it again changes nothing."""
    effect = await _settle_all(store, subject_id, events)
    # After the commit, so that an organization created meanwhile sees these events or is seen here.
    # It also reaches the customer's other subjects, if these events have said who the customer is.
    later = await retry(store, ([effect.customer_id or ""], [effect.named or ""]))
    effect.changed |= later.changed
    return effect


async def retry(store: Store, concerning: tuple[Collection[str], Collection[str]] | None = None) -> Effect:
    """Applies what waited for a mapping that now exists: what concerns some customers or names, or all.

    With all comes what waited for its time, and what a worker of release 0.1 has handled by its own rules.
    """
    total, keys = Effect(), mapping.settings_keys(store.settings)
    if concerning is None:
        total.changed = await _review(store)
    # The first round can link customers, whose other subjects the second then finds.
    for _ in range(2):
        customers, after = set(), ""
        while ready := await store.run(billing.ready_subjects, keys, after, concerning):
            after = ready[-1]
            for subject_id in ready:
                with failing_alone(f"apply the Stripe events of {quoted(subject_id)}"):
                    effect = await _settle_all(store, subject_id, [])
                    total.changed |= effect.changed
                    total.resolved += effect.resolved
                    customers.add(effect.customer_id or "")
        if not customers:
            break
        concerning = concerning and (customers, [])
    return total


async def dismiss(store: Store, event_id: str, reason: str) -> None:
    """Takes an event off the list of unresolved ones. Doing it again changes nothing."""
    checks.identifier("The event id", event_id)
    reason = shorten(reason, 1000) if isinstance(reason, str) else ""
    if not reason:
        raise InvalidRequest("Give a `reason` for dismissing the event.")

    async def mark(connection: AsyncConnection) -> None:
        if row := await billing.event(connection, event_id):
            await billing.lock_subject(connection, row["subject_id"])
            row = await billing.event(connection, event_id)
        if row is None or not (row["problem"] or row["dismissal"]):
            raise InvalidRequest(f"No unresolved Stripe event has the id {quoted(event_id)}.")
        await billing.change_event(connection, event_id, dismissal=row["dismissal"] or reason)
        owner = (await _settle(connection, store.settings, row["subject_id"], [])).organization_id
        if owner and row["dismissal"] is None:
            cause = f"A Stripe event was dismissed by the operator: {reason}"
            await organizations.record_change(connection, owner, cause, event_id)

    await store.run(mark)


async def _review(store: Store) -> set[str]:
    changed = set()
    for id in await store.run(billing.due_for_review):
        with failing_alone(f"review the subscription of {quoted(id)}"):
            async with store.organization(id, lock=True, patience_seconds=1) as (connection, _):
                if await allowances.follow(connection, store.settings, id, None):
                    changed.add(id)
    return changed


async def _settle_all(store: Store, subject_id: str, arrivals: Sequence[Event]) -> Effect:
    """Looks for related subjects after each commit, so that of two at once at least one sees the other."""
    effects: list[Effect] = []
    each: str | None = subject_id
    while each is not None and len(effects) < _MAX_ROUNDS:
        effects.append(await store.run(_settle, store.settings, each, [] if effects else arrivals))
        each = next(iter(await store.run(billing.behind, subject_id)), None)
    effects[0].changed = {organization for effect in effects for organization in effect.changed}
    return effects[0]


async def _settle(
    connection: AsyncConnection, settings: Settings, subject_id: str, arrivals: Sequence[Event]
) -> Effect:
    effect = await _assign(connection, settings, subject_id, arrivals)
    if effect is None:
        return Effect()
    owner = effect.organization_id
    for event in arrivals:
        effect.is_new |= await billing.add_event(
            connection, event.id, subject_id, event.type, event.to_store()
        )
    rows = await billing.events_of_subjects(connection, [subject_id])
    events = kept(rows)
    related = await _related(connection, subject_id, events)
    dismissed = {row["event_id"] for row in rows if row["dismissal"] is not None}
    # The remedy for a purchase that is stuck is to grant it by hand, so it must not be granted later too.
    is_waived = any(event.id in dismissed for event, _ in packs.purchases(events))
    if events:
        await _apply(connection, settings, effect, events, _latest(arrivals or events), is_waived)
    last = await allowances.last_entitlement(connection, owner) if owner else None
    history = History(settings, events, last.prices if last else ())
    await billing.replace_revenue(connection, subject_id, owner, list(revenue.earnings(history, related)))
    if owner:
        gaps = mapping.in_settings(history, is_granted=effect.grant_id is not None or is_waived)
    else:
        gaps = mapping.without_organization(events)
    awaited = None if effect.grant_id or effect.named == owner else effect.named
    await billing.save_subject(
        connection,
        subject_id,
        grant_id=effect.grant_id,
        awaited_organization=awaited,
        awaited_settings=[*sorted(gaps.awaited_settings), READ],
        is_waiting=bool(awaited or gaps.awaited_settings or (effect.customer_id and not owner)),
    )
    effect.problems = {id: problem for id, problem in gaps.problems.items() if id not in dismissed}
    for row, event in zip(rows, events, strict=True):
        problem = effect.problems.get(event.id)
        if (problem, event.type) != (row["problem"], row["type"]):
            facts = event.to_store() if event.type != row["type"] else row["facts"]
            await billing.change_event(connection, event.id, problem=problem, type=event.type, facts=facts)
            effect.resolved += problem is None and row["problem"] is not None
    effect.is_in_doubt = is_in_doubt(events)
    return effect


async def _related(connection: AsyncConnection, subject_id: str, events: list[Event]) -> returns.Subjects:
    """A subject's events with those about its invoices and their payments, which do not name it."""
    invoices = [invoice for _, invoice in of_kind(Invoice, events)]
    if not invoices:
        return by_subject(events)
    ids = {invoice.id for invoice in invoices} - {subject_id}
    others = kept(await billing.events_of_subjects(connection, list(ids)))
    payments = returns.payment_ids(invoices, by_subject(events + others))
    others += kept(await billing.events_of_subjects(connection, list(payments)))
    related = sorted(ids | payments)
    await billing.save_subject(connection, subject_id, related=related, related_events=len(others))
    return by_subject(events + others)


async def _assign(
    connection: AsyncConnection, settings: Settings, subject_id: str, arrivals: Sequence[Event]
) -> Effect | None:
    """Locks a subject, the organization that had it and the one that gets it. None if nobody may have it."""
    await billing.lock_subject(connection, subject_id)
    subject = await billing.subject(connection, subject_id)
    events = [*kept(await billing.events_of_subjects(connection, [subject_id])), *arrivals]
    (customer, account), named = mapping.customer_of(events), mapping.named_organization(events)
    former, grant_id = (subject["organization_id"], subject["grant_id"]) if subject else (None, None)
    linked = await billing.organization_of_customer(connection, customer)
    if linked is None and (linked := await billing.organization_of_customer(connection, account)):
        customer = account
    locked = await organizations.lock_all(connection, [each for each in (former, named, linked) if each])
    # While the locks were awaited, an organization may have been deleted or given another customer.
    if former not in locked:
        former = grant_id = None
    if linked and linked != await billing.organization_of_customer(connection, customer):
        linked = None
    # A worker of release 0.1 may have granted it again.
    if await _is_buried(connection, events, None if grant_id else (named, customer)):
        if former and grant_id and (row := await grants.get(connection, former, grant_id)):
            cause = "Extra credits revoked: a deleted organization had bought them"
            await grants.set_revoked(connection, row, row["credits"], cause)
        await billing.remove_subject(connection, subject_id)
        return None
    # Credits that were granted may have been spent, so a purchase stays where it is.
    owner = former if grant_id else next((each for each in (named, linked) if each in locked), None)
    if owner and customer and owner != former and linked is None:
        await billing.link_customer(connection, owner, customer)
    for each in filter(None, {former, owner}):
        await allowances.adopt(connection, settings, each)
    whose = {"customer_id": customer, "account_id": account, "organization_id": owner}
    await billing.save_subject(connection, subject_id, is_stale=False, **whose)
    return Effect(owner, customer, named, former, grant_id)


async def _is_buried(
    connection: AsyncConnection, events: Sequence[Event], buyer: tuple[str | None, str | None] | None
) -> bool:
    """Whether a deleted organization bought this pack: by its payment, or by who bought it and when."""
    for event, checkout in packs.purchases(events):
        names = [f"payment {checkout.subject_id}"]
        if buyer:
            names.append(f"organization {buyer[0]}" if buyer[0] else f"customer {buyer[1]}")
        moment = datetime.fromtimestamp(event.created, UTC)
        if not checkout.is_subscription and await billing.is_buried(connection, names, moment):
            return True
    return False


async def _apply(
    connection: AsyncConnection,
    settings: Settings,
    effect: Effect,
    events: Sequence[Event],
    cause: Event,
    is_waived: bool,
) -> None:
    owner = effect.organization_id
    for each in {effect.former, owner}:
        if each and await allowances.follow(connection, settings, each, cause):
            effect.changed.add(each)
    if owner is None:
        return
    if effect.grant_id is None and not is_waived:
        effect.grant_id = await packs.grant(connection, settings, owner, events)
        if effect.grant_id:
            effect.changed.add(owner)
    if effect.grant_id and await packs.follow_returns(connection, owner, effect.grant_id, events, cause):
        effect.changed.add(owner)


def _latest(events: Sequence[Event]) -> Event:
    """The event to name as the cause of a change that several brought about together."""
    return max(events, key=lambda event: (isinstance(event.fact, Subscription), event.created))


async def apply_kept(store: Store, customers: list[str], organization_id: str) -> bool:
    """Applies the events that waited for these customers or this organization. True if there were any."""
    effect = await retry(store, (customers, [organization_id]))
    return bool(effect.changed or effect.resolved)
