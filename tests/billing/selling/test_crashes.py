"""Every payment happens once, by the stand-in's books, wherever its worker dies."""

import asyncio
import json
import sys
import threading
from collections import Counter

import pytest

from stepmeter import StepmeterError
from stepmeter.accounts.payments import workflow_id
from stepmeter.worker import own_worker
from tests.billing.account import day
from tests.billing.selling.conftest import PACKS, PLANS
from tests.billing.selling.customer import Customer
from tests.runner import until

# For each way that a payment goes: its writes to Stripe, what is charged, and its end.
COURSES = {"overage": (3, [150], "paid"), "top_up": (2, [1000], "paid"), "decline": (3, [], "failed")}
WORKER = """
import asyncio, json, sys
from temporalio.client import Client
from stepmeter import Settings, Stepmeter
from stepmeter.worker import own_worker
async def main():
    async with Stepmeter(Settings.load(**json.loads(sys.argv[2]))) as meter:
        await own_worker(await Client.connect(sys.argv[1]), meter).run()
asyncio.run(main())
"""


async def with_a_payment_due(meter, books, stripe, course, name):
    await meter.organizations.create(name, plan="starter", stripe_customer_id=f"cus_{name}")
    customer = Customer(
        meter, books, stripe, name, outcome="card_declined" if course == "decline" else "succeed"
    )
    if course == "overage":
        await customer.spend(1150)
        await customer.quota.reset()
    else:
        await customer.agree(threshold=1001)
    return customer


def customer_of(stripe, call):
    known = (stripe._objects.get(part, {}) for part in call.path.split("/"))
    ids = [each["id"] if each["object"] == "customer" else each.get("customer") for each in known if each]
    return call.parameters.get("customer") or next(iter(ids), None)


async def judge(course, customer):
    _, charged, state = COURSES[course]
    granted = (await customer.quota.status()).extra_remaining
    expected = (charged, [state], 1000 * (course == "top_up"))
    assert (customer.charged(), await customer.states(), granted) == expected, customer.id


async def test_a_worker_killed_before_and_after_every_write(
    meter, books, stripe, metered_client, stepmeter_env, stepmeter_temporal
):
    """One kill does for all the points, because each payment is held at another of them.

    A read changes nothing, so dying at one is like dying after the write before it, or before the next.
    """
    books.set_clock(day(1, 15))
    cases = {
        f"cus_{course}-{n}-{side}": (
            course,
            await with_a_payment_due(meter, books, stripe, course, f"{course}-{n}-{side}"),
        )
        for course, (calls, _, _) in COURSES.items()
        for n in range(1, calls + 1)
        for side in ("before", "after")
    }
    seen, held, released, landed = Counter(), set(), threading.Event(), []

    def hold(side, call):
        if call.method == "POST" and (customer := customer_of(stripe, call)):
            seen[customer] += side == "before"
            if customer in held or customer.endswith(f"-{seen[customer]}-{side}"):
                held.add(customer)
                released.wait()

    stripe.before, stripe.after = lambda call: hold("before", call), lambda call: hold("after", call)
    settings = {"plans": PLANS, "packs": PACKS, "env": stepmeter_env | {"STRIPE_API_KEY": stripe.api_key}}
    settings |= meter.settings.model_dump(
        include={"task_queue", "sweep_interval_seconds", "stripe"}, exclude_none=True
    )
    await meter.sweep(metered_client)
    keys = [key for _, customer in cases.values() for key in customer.open_keys()]
    command = [sys.executable, "-c", WORKER, stepmeter_temporal.address, json.dumps(settings)]
    worker = await asyncio.create_subprocess_exec(*command)
    try:
        try:
            await until(lambda: len(held) == len(cases), seconds=180)
        finally:
            worker.kill()
            await worker.wait()
        stripe.before = stripe.after = lambda call: None
        stripe.expire_keys()
        async with own_worker(metered_client, meter):
            for key in keys:
                await metered_client.get_workflow_handle(workflow_id(meter.settings, key)).result()
        for case in cases.values():
            await judge(*case)
        # The dead worker's requests that had not arrived do so now, again without the help of a key.
        stripe.expire_keys()
        stripe.after = landed.append
    finally:
        released.set()
    await until(lambda: len(landed) >= len(cases) // 2)
    for case in cases.values():
        await judge(*case)
    assert await meter.audit() == []


@pytest.mark.parametrize("course", COURSES)
async def test_every_write_is_among_those_points(meter, books, stripe, course):
    customer, calls = await with_a_payment_due(meter, books, stripe, course, "acme"), []
    stripe.before = calls.append
    await customer.collect()

    assert sum(call.method != "GET" for call in calls) == COURSES[course][0]


@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize("fault", ["lost reply", "lost reply, keys expired", "500 that Stripe repeats"])
async def test_each_write_takes_effect_and_then_fails(meter, books, stripe, course, fault):
    customer, failed = await with_a_payment_due(meter, books, stripe, course, "acme"), set()

    def fail_once(call):
        if call.method == "POST" and call.path not in failed:
            failed.add(call.path)
            if fault.startswith("lost"):
                raise ConnectionError
            return 500
        return None

    stripe.after, errors = fail_once, []
    for _ in range(5):
        try:
            await customer.collect()
        except StepmeterError as error:
            errors.append(error.non_retryable)
        if "expired" in fault:
            stripe.expire_keys()

    # Besides the payment's own writes, a spare intent may have had to be cancelled.
    assert errors == [False] * len(failed) and len(failed) >= (2 if course == "top_up" else 3)
    await judge(course, customer)
    assert sum(event["type"].endswith("failed") for event in stripe.events) == (course == "decline")
