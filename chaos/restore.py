"""After the traffic: PostgreSQL goes back to a backup, while Stripe remembers the payments made since."""

from temporalio.client import Client

from chaos import plan
from chaos.ledger import Ledger
from chaos.payments import Shop
from stepmeter import Stepmeter, UsageRequest
from stepmeter.testing.stripe import StandInStripe
from stepmeter.worker import own_worker

_DEBTOR, _BUYER = "restored-debtor", "restored-buyer"
_OVERAGE_CREDITS = 3


async def restore_a_backup(shop: Shop, meter: Stepmeter, client: Client, ledger: Ledger) -> list[str]:
    """Has the same overage and the same top-up fall due before and after a restore. Returns what went wrong.

    Nobody reconciles in between, and Stripe keeps failing and losing replies.
    """
    stripe = shop.stripe
    for organization, plan_name in ((_DEBTOR, "postpaid"), (_BUYER, "prepaid")):
        stripe.add_card(f"cus_{organization}")
        await meter.organizations.create(
            organization, plan=plan_name, stripe_customer_id=f"cus_{organization}"
        )
    await _spend(meter, _DEBTOR, plan.ALLOWANCE + _OVERAGE_CREDITS)
    await meter.billing.set_top_up(_BUYER, pack="refill", threshold=plan.ALLOWANCE, monthly_cap=1)
    ledger.back_up()
    for is_restored in (False, True):
        if is_restored:
            ledger.restore()
            stripe.expire_keys()
        await meter.quota(_DEBTOR).reset()
        await _spend(meter, _BUYER, plan.ALLOWANCE + plan.TOP_UP_CREDITS)
        async with own_worker(client, meter):
            await shop.settle(ledger)

    due = {_DEBTOR: [_OVERAGE_CREDITS * plan.OVERAGE_CENTS], _BUYER: [plan.TOP_UP_CENTS]}
    problems = [f"After a restore, {each.organization_id}: {each.problem}" for each in await meter.audit()]
    for organization, cents in due.items():
        if (paid := _paid(stripe, organization)) != cents:
            problems.append(f"Across a restore, {organization} paid {paid} cents and not {cents}.")
        if (states := [each.state for each in await meter.billing.payments(organization)]) != ["paid"]:
            problems.append(f"After a restore, the payments of {organization} are {states}.")
    return problems


async def _spend(meter: Stepmeter, organization: str, credits: int) -> None:
    request = UsageRequest(organization_id=organization, provider="openai", model="earlier", credits=credits)
    await meter.usage.track_usage(request)


def _paid(stripe: StandInStripe, organization: str) -> list[int]:
    return [each["amount"] for each in stripe.charges if each["customer"] == f"cus_{organization}"]
