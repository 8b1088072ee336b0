"""The page that a customer's link opens: what they have, owe and paid."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response

from stepmeter.billing.outlook import Outlook
from stepmeter.billing.selling import tax
from stepmeter.billing.selling.dues import dues_of
from stepmeter.billing.selling.price_list import ListPrice, PriceList
from stepmeter.billing.selling.receipts import latest_paid
from stepmeter.db import entries
from stepmeter.db.analytics import RUN_LABELS
from stepmeter.meter import Stepmeter
from stepmeter.records import OverageStatus, TopUp
from stepmeter.reports.export import COST_COLUMNS
from stepmeter.web.context import Meter
from stepmeter.web.links import Pass
from stepmeter.web.paths import Address, Filters
from stepmeter.web.rendering import page_of, render
from stepmeter.web.usage_view import ROWS, UsageFilters, download, shared_values

router = APIRouter(prefix="/customer", include_in_schema=False)

_MOST_DAYS_WITH_REFUNDS = 400


@dataclass
class CustomerFilters(UsageFilters):
    payments_from: int | None = None


Chosen = Annotated[CustomerFilters, Depends()]


@dataclass(frozen=True)
class Shop:
    """The names of the plans and packs that are on sale, each with its price if that is known."""

    plans: dict[str, ListPrice | None]
    packs: dict[str, ListPrice | None]
    top_up: TopUp | None
    is_topping_up: bool
    overage: OverageStatus


@router.get("")
async def customers_page(request: Request, meter: Meter, sig: str, filters: Chosen) -> Response:
    customer: Pass = request.state.customer
    id, settings = customer.subject, meter.settings
    values, dues = await shared_values(meter, id, filters), await dues_of(meter._store, id)
    usage, first = values["usage"], max(filters.payments_from or 0, 0)
    paid = await latest_paid(meter._store, id, lambda so_far: len(so_far) > first + ROWS)
    may_buy = customer.may_change and not settings.self_hosted and settings.secrets.stripe_api_key
    return render(
        request,
        "customer.html",
        **values,
        link=Address("/customer", {"sig": sig, **vars(filters)}),
        customer=customer,
        dues=dues,
        is_taxed=tax.applies(settings),
        payments=page_of(paid[first:], ROWS, first or None, lambda _: first + ROWS),
        refunds=await meter._store.run(
            entries.refunds_by_day, id, usage.start, usage.end, _MOST_DAYS_WITH_REFUNDS
        ),
        shop=await _shop(meter, request.app.state.prices, id, usage.status.plan, values["outlook"])
        if may_buy
        else None,
    )


@router.get("/usage.csv")
async def customers_export(
    request: Request, meter: Meter, filters: Annotated[Filters, Depends()]
) -> Response:
    # The operator's workflows are no part of the customer's page either.
    left_out = RUN_LABELS if meter.settings.customer_page.show_costs else RUN_LABELS + COST_COLUMNS
    return await download(meter, request.state.customer.subject, filters, left_out)


async def is_topping_up(meter: Stepmeter, id: str) -> bool:
    return any(each.kind == "top_up" and each.state == "pending" for each in await meter.billing.payments(id))


async def _shop(meter: Stepmeter, price_list: PriceList, id: str, own_plan: str, outlook: Outlook) -> Shop:
    settings = meter.settings
    plans = {name: plan.stripe_prices[0] for name, plan in settings.plans.items() if plan.stripe_prices}
    packs = {name: pack.stripe_price for name, pack in settings.packs.items() if pack.stripe_price}
    if outlook.price and own_plan in plans:
        plans[own_plan] = outlook.price  # A subscriber may pay by the year, or an earlier price.
    prices = await price_list.look_up([*plans.values(), *packs.values()])
    return Shop(
        {name: prices[price] for name, price in plans.items()},
        {name: prices[price] for name, price in packs.items()},
        await meter.billing.top_up(id),
        await is_topping_up(meter, id),
        await meter.billing.overage(id),
    )
