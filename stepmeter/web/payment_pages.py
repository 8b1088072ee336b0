"""The operator's page of payments that have not ended, on which collection is paused and resumed."""

from fastapi import APIRouter, Request, Response

from stepmeter.billing.selling.controls import open_payments
from stepmeter.core import reading
from stepmeter.core.errors import InvalidRequest
from stepmeter.meter import Stepmeter
from stepmeter.web import changes
from stepmeter.web.context import Meter
from stepmeter.web.forms import Fields, OperatorsForm
from stepmeter.web.paths import Address
from stepmeter.web.rendering import PAGE_ROWS, page_of, render
from stepmeter.web.submission import Notice, submit

router = APIRouter(include_in_schema=False)


@router.get("/payments")
async def payments_page(request: Request, meter: Meter, before: int | None = None) -> Response:
    payments = await open_payments(meter._store, before, PAGE_ROWS + 1)
    return render(
        request,
        "payments.html",
        link=Address("/payments", {"before": before}),
        collection=await meter.billing.collection_status(),
        payments=page_of(payments, PAGE_ROWS, before, lambda each: each[1].id),
    )


@router.post("/payments")
async def control(request: Request, meter: Meter, form: OperatorsForm, before: int | None = None) -> Response:
    return await submit(
        request,
        form,
        lambda: _control(meter, form),
        page=Address("/payments", {"before": before})(),
        show_again=lambda: payments_page(request, meter, before),
    )


async def _control(meter: Stepmeter, form: Fields) -> Notice:
    is_paused = (await meter.billing.collection_status()).is_paused
    match form["change"]:
        case "pause" if not is_paused:
            await meter.billing.pause_collection(**form.read(reason=form.reason))
            return Notice("Collection is paused.")
        case "resume" if is_paused:
            await meter.billing.resume_collection()
            return Notice("Collection has resumed. The payments that waited go at the next sweep.")
        case "pause" | "resume":
            state = "paused" if is_paused else "running"
            return Notice(f"Nothing was changed, because collection was {state} already.", "warning")
        case "cancel":
            return await _cancel(meter, form)
    raise InvalidRequest("This form is incomplete. Reload the page and try again.")


async def _cancel(meter: Stepmeter, form: Fields) -> Notice:
    id, payment_id = form["organization_id"], reading.amount(form["payment_id"])
    [reason] = form.read(reason=form.reason).values()
    before = await meter.billing.payments(id, before=payment_id + 1, limit=1)
    if before and before[0].id == payment_id and before[0].state in ("void", "failed"):
        return Notice("Nothing was changed, because that payment had ended already.", "warning")
    payment = await meter.billing.cancel_payment(id, payment_id, reason=reason)
    await changes.record(meter, id, f"A payment was cancelled by the operator: {reason}")
    if payment.state in ("pending", "unpaid"):
        return Notice("The payment is called off. Stripe is told as soon as it can be reached.", "warning")
    return Notice("The payment was cancelled.")
