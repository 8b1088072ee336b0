"""A customer's life in Stripe, written down with what the rules give along the way."""

from dataclasses import dataclass
from datetime import datetime
from itertools import count

from stepmeter.billing.windows import months_after
from stepmeter.testing.stripe import checkout_event, invoice_paid_event, refund_event
from tests.billing.account import PACKS, PLANS, START, changed, day, subscribed

SETTINGS = {
    "plans": PLANS
    | {
        "free": {"stripe_prices": ["price_free"]},
        "team": {"credits": 300, "per_seat": True, "stripe_prices": ["price_team"]},
    },
    "packs": PACKS,
}


@dataclass(frozen=True)
class Spend:
    at: datetime
    credits: int


@dataclass(frozen=True)
class Expect:
    at: datetime
    status: dict


def seconds(moment):
    return int(moment.timestamp())


def line(plan, start, end=None, amount=2500, proration=False, quantity=1):
    details = {"period_start": start, "period_end": end, "amount": amount, "proration": proration}
    return details | {"price": f"price_{plan}", "quantity": quantity}


def prorated(plan, start, end, amount=1200, quantity=1):
    """With a negative amount, time that is credited back."""
    return line(plan, start, end, amount, True, quantity)


class Story:
    """Its ids follow from its name, so telling it twice gives the same events."""

    def __init__(self, name, legacy=False):
        self.name, self.customer, self.legacy = name, f"cus_{name}", legacy
        self.steps, self.fields, self.last, self._numbers = [], {}, None, count()

    @property
    def events(self):
        return [step for step in self.steps if isinstance(step, dict)]

    def add(self, event):
        self.steps.append(event | {"id": f"evt_{self.name}_{next(self._numbers)}"})
        return event["data"]["object"]

    def event(self, at, type, **payload):
        payload["object"] = type.split(".")[-2]
        self.add(
            {
                "object": "event",
                "type": type,
                "created": seconds(at),
                "livemode": False,
                "data": {"object": payload},
            }
        )

    def subscribe(self, plan, at=START, until=None, pays=True, fields=(), **details):
        """`fields` are set on the subscription from here on."""
        self.fields = dict(fields)
        details = {"customer": self.customer, "anchor": at, "at": at, "period_end": until} | details
        self._snapshot(subscribed(f"price_{plan}", legacy=self.legacy, **details))
        if pays:
            amount = 0 if details.get("status") == "trialing" or plan == "free" else 2500
            first = line(plan, at, until, amount, quantity=details.get("quantity", 1))
            return self.invoice(at, first, reason="subscription_create")
        return None

    def change(self, at, change="updated", plan=None, fields=(), **details):
        self.fields |= dict(fields)
        details.setdefault("quantity", self._item["quantity"])
        self._snapshot(
            changed(self.last, at, change, **details | ({"price": f"price_{plan}"} if plan else {}))
        )

    def renew(self, at, until=None, pays=True, **details):
        self.change(at, period_start=at, period_end=until, **details)
        return self.pay(at, until) if pays else None

    def pay(self, start, until=None, at=None):
        """For the cycle of the present price that begins at `start`."""
        plan = self._item["price"]["id"].removeprefix("price_")
        cycle = line(plan, start, until, quantity=self._item["quantity"])
        return self.invoice(start, cycle, reason="subscription_cycle", paid_at=at)

    def invoice(self, at, *lines, reason="subscription_update", paid_at=None):
        common = {"customer": self.customer, "subscription": self.last["data"]["object"]["id"]}
        common |= {"billing_reason": reason, "at": paid_at or at, "legacy": self.legacy}
        made = []
        for each in map(dict, lines):
            quantity, event = each.pop("quantity"), invoice_paid_event(**each, **common)
            made.append(event["data"]["object"]["lines"]["data"][0] | {"quantity": quantity})
        totals = dict.fromkeys(("total", "total_excluding_tax"), sum(each["amount"] for each in made))
        invoice = event["data"]["object"]
        invoice |= {"id": f"in_{self.name}_{next(self._numbers)}", "lines": {"data": made}, **totals}
        invoice |= {"created": seconds(at), "period_end": seconds(at)}
        invoice["period_start"] = months_after(seconds(at), -(reason == "subscription_cycle"))
        return self.add(event)

    def buy(self, at, **details):
        details = {"session": f"cs_{self.name}", "customer": self.customer, "pack": "boost"} | details
        return self.add(checkout_event(at=at, **details))

    def refund(self, at, total, of=1000):
        self.add(refund_event(session=f"cs_{self.name}", amount=of, amount_refunded=total, at=at))

    def reverse(self, at, type, status, amount=1000, id="first"):
        """News of a dispute or a refund of the payment that `refund` is about."""
        self.event(
            at, type, id=f"{id}_{self.name}", payment_intent=self.payment, status=status, amount=amount
        )

    @property
    def payment(self):
        return f"pi_cs_{self.name}"

    def spend(self, at, credits):
        self.steps.append(Spend(at, credits))

    def expect(self, at, plan, remaining, since=None, **status):
        status |= {"plan": plan, "remaining": remaining} | ({"period_start": since} if since else {})
        self.steps.append(Expect(at, status))

    @property
    def _item(self):
        return self.last["data"]["object"]["items"]["data"][0]

    def _snapshot(self, event):
        payload = event["data"]["object"]
        if payload["trial_start"]:
            self.fields.setdefault("trial_start", payload["trial_start"])
            self.fields["trial_end"] = payload["trial_end"]
        payload |= self.fields
        self.last = event
        self.add(event)


async def play(story, account, backwards=False):
    """Backwards, each stretch of events comes late and in reverse, and its last event once more."""
    account.books.set_clock(day(1, 1))
    await account.meter.organizations.create(story.name, stripe_customer_id=story.customer, exist_ok=True)
    waiting = []
    for step in story.steps:
        if isinstance(step, dict):
            waiting.append(step)
            continue
        if waiting and not backwards:
            for event in waiting:
                account.books.set_clock(datetime.fromtimestamp(event["created"], step.at.tzinfo))
                await account.receive(event)
        account.books.set_clock(step.at)
        if backwards:
            await account.receive(*waiting[::-1], *waiting[-1:])
        waiting = []
        await account.meter.billing.retry()
        if isinstance(step, Spend):
            await account.spend(step.credits)
        else:
            status = vars(await account.quota.status())
            assert {name: status[name] for name in step.status} == step.status, (story.name, step.at)
