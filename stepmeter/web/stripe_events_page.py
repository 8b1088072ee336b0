"""The operator's page of unresolved Stripe events, with a form for each remedy."""

from fastapi import APIRouter, Request, Response

from stepmeter.billing.unresolved import UnresolvedEvent, find_unresolved
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.meter import Stepmeter
from stepmeter.records import Organization
from stepmeter.reports import listings
from stepmeter.web import changes, readers
from stepmeter.web.context import Meter
from stepmeter.web.forms import Fields, OperatorsForm
from stepmeter.web.paths import Address
from stepmeter.web.rendering import PAGE_ROWS, page_of, render
from stepmeter.web.submission import Notice, submit

router = APIRouter(include_in_schema=False)


@router.get("/stripe-events")
async def stripe_events(request: Request, meter: Meter, before: int | None = None) -> Response:
    events = await meter.billing.unresolved(before=before, limit=PAGE_ROWS + 1)
    link = Address("/stripe-events", {"before": before})
    return render(request, "stripe_events.html", link=link, events=page_of(events, PAGE_ROWS, before))


@router.post("/stripe-events")
async def resolve(request: Request, meter: Meter, form: OperatorsForm, before: int | None = None) -> Response:
    return await submit(
        request,
        form,
        lambda: _resolve(meter, form),
        page=Address("/stripe-events", {"before": before})(),
        show_again=lambda: stripe_events(request, meter, before),
    )


async def _resolve(meter: Stepmeter, form: Fields) -> Notice:
    event = await find_unresolved(meter._store, form["event_id"])
    if event is None:
        raise InvalidRequest("That event is no longer unresolved. It has been applied or dismissed.")
    match form["change"]:
        case "create" if event.missing_organization_id:
            [reason] = form.read(reason=form.reason).values()
            id = (await meter.organizations.create(event.missing_organization_id)).id
            await changes.record(meter, id, f"Created for a Stripe event by the operator: {reason}")
            return await _with_result(meter, event, "The organization was created.")
        case "link" if event.stripe_customer_id:
            await _link(meter, event.stripe_customer_id, form)
            return await _with_result(meter, event, "The organization now has this Stripe customer.")
        case "grant" if event.pack:
            return await _grant(meter, event, form)
        case "dismiss" | "":  # Release 0.2 had only this form, and gave it no name.
            await meter.billing.dismiss(event.event_id, **form.read(reason=form.reason))
            return Notice("The event was dismissed." + " Its pack will not be granted." * bool(event.pack))
    raise InvalidRequest("This remedy no longer fits the event. Choose one of those below.")


async def _link(meter: Stepmeter, customer_id: str, form: Fields) -> None:
    typed, reason = form.read(organization_id=readers.name, reason=form.reason).values()
    organization = await _existing(meter, form, typed)
    consequences = [
        f"{quoted(organization.name or organization.id)} gets the Stripe customer {customer_id}. Its plan "
        "follows that customer's subscription, and it is granted the packs that wait for that customer."
    ]
    if former := organization.stripe_customer_id:
        consequences.append(
            f"It loses its present Stripe customer, {former}, and any plan that it has only through that one."
        )
    form.confirm(*consequences)
    with form.blaming("organization_id"):
        await meter.organizations.set_stripe_customer(organization.id, customer_id)
    await changes.record(meter, organization.id, f"Stripe customer set by the operator: {reason}")


async def _grant(meter: Stepmeter, event: UnresolvedEvent, form: Fields) -> Notice:
    typed, credits, reason = form.read(
        organization_id=readers.name, credits=readers.whole_number(1), reason=form.reason
    ).values()
    organization = await _existing(meter, form, typed)
    # Granting comes first, and has a key. So if dismissing fails, the form can safely be sent again.
    grant = await meter.quota(organization.id).grant(
        credits,
        reason=reason,
        idempotency_key=f"by-hand:{event.event_id}",
        amount=event.amount,
        currency=event.currency,
    )
    await meter.billing.dismiss(event.event_id, reason=reason)
    return Notice(
        f"You granted {meter.settings.credit_format.amount(grant.credits)} and dismissed the event."
    )


async def _existing(meter: Stepmeter, form: Fields, typed: str) -> Organization:
    organization = await meter.organizations.get(await listings.meant_organization(meter._store, typed) or "")
    return organization or form.refuse("organization_id", "No organization has this id.")


async def _with_result(meter: Stepmeter, event: UnresolvedEvent, done: str) -> Notice:
    if await find_unresolved(meter._store, event.event_id):
        return Notice(f"{done} The event still waits, for the reason that is shown below.", "warning")
    return Notice(f"{done} The event was applied.")
