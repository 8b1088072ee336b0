"""Where a customer comes back from Stripe's pages.

Stripe sends the customer here at once, and its webhook a little later. So the address says only what to look
for, and the page reloads until our own tables have it. The link may have expired meanwhile. It then still
shows how the purchase went, and nothing else.
"""

from fastapi import APIRouter, Request, Response
from starlette.responses import RedirectResponse

from stepmeter.billing.selling.receipts import PaidItem, latest_paid
from stepmeter.db import organizations, revenue_rows
from stepmeter.meter import Stepmeter
from stepmeter.web.context import Meter
from stepmeter.web.gate import RETURN_PATH
from stepmeter.web.links import Pass
from stepmeter.web.paths import Address, prefix
from stepmeter.web.rendering import render
from stepmeter.web.submission import Notice, redirect_with_notice

router = APIRouter(include_in_schema=False)

_AFTER_THE_PORTAL = "If you changed anything, it can take a minute to show here. Reload the page to see it."


@router.get(RETURN_PATH)
async def come_back(
    request: Request, meter: Meter, sig: str, span: str = "", after: str = "", name: str = "", had: int = 0
) -> Response:
    """`after` is "plan" with its `name`, "pack" with how many the customer `had`, "card" or "portal"."""
    customer: Pass = request.state.customer
    link, news = Address("/customer", {"sig": sig, "span": span}), None
    if after == "plan":
        news = await _news_of_plan(meter, customer.subject, name.lower())
    elif after == "pack":
        news = await _news_of_pack(meter, customer.subject, had)
    is_waiting = after in ("plan", "pack") and news is None
    if is_waiting or customer.has_expired:
        values = {"news": news, "is_waiting": is_waiting, "after": after}
        return render(request, "customer/return.html", **values, link=link, customer=customer)
    if news or after == "portal":
        return await redirect_with_notice(request, link(), Notice(news or _AFTER_THE_PORTAL))
    terms = {key: request.query_params.get(key) for key in ("pack", "threshold", "monthly_cap")}
    return RedirectResponse(
        prefix(request.scope) + (link("/top-up", **terms) if after == "card" else link()), 303
    )


async def _news_of_plan(meter: Stepmeter, organization_id: str, plan: str) -> str | None:
    row = await meter._store.run(organizations.get, organization_id)
    if row is None or row["stripe_subscription_id"] is None:
        return None
    if row["quota_type"] == "trial":
        return "Thank you. Your trial has begun."
    return f"Thank you. You are now on the {plan.capitalize()} plan." if row["plan"] == plan else None


async def _news_of_pack(meter: Stepmeter, organization_id: str, had: int) -> str | None:
    def newest(paid: list[PaidItem]) -> PaidItem | None:
        return next((each for each in paid if each.kind == "pack"), None)

    if await meter._store.run(revenue_rows.count_packs, organization_id) <= max(had, 0):
        return None
    pack = newest(await latest_paid(meter._store, organization_id, newest))
    bought = meter.settings.credit_format.amount(pack.credits) if pack and pack.credits else "your pack"
    return f"Thank you. Your payment is confirmed, and we have added {bought}."
