"""Runs the settings of docs/how-to/recipes.md. The test `test_app_builder` gets those under "App builder"."""

import re
import tomllib
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest
from temporalio import workflow
from temporalio.client import WorkflowFailureError
from temporalio.exceptions import ApplicationError
from temporalio.worker import UnsandboxedWorkflowRunner

from stepmeter import QuotaExceeded, Settings, bill_to, llm_step
from tests.jobs import GPT, Ask, Job
from tests.limits.calls import Customer
from tests.runner import until

PAGE = (Path(__file__).parents[2] / "docs/how-to/recipes.md").read_text()
RECIPES = {
    "test_" + heading.lower().replace(" ", "_"): tomllib.loads(settings)
    for heading, settings in re.findall(r"^## ([^\n]+).*?^```toml\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
}


@pytest.fixture
def stepmeter_settings(stepmeter_settings, stepmeter_env, request):
    usual = stepmeter_settings.model_dump(include={"task_queue", "sweep_interval_seconds"})
    return Settings.load(env=stepmeter_env, **usual, **RECIPES[request.node.name])


@pytest.fixture
async def acme(meter, books):
    books.set_clock("2027-01-10T12:00Z")
    await meter.organizations.create("acme", plan="pro", stripe_customer_id="cus_1")
    return Customer(meter)


def set_seats(books, seats):
    books.sql("UPDATE stepmeter.organizations SET stripe_subscription_id = 'sub_1', seats = %s", seats)


async def left(customer):
    return [(each.source, each.remaining) for each in (await customer.quota.status()).balances]


def test_every_recipe_has_its_test():
    assert len(RECIPES) == PAGE.count("\n## ")
    assert RECIPES.keys() <= globals().keys()


async def test_app_builder(acme, books):
    await acme.call(25)
    books.set_clock("2027-02-10T12:01Z")

    assert await left(acme) == [("refill", 5), ("rollover", 80), ("allowance", 100)]


async def test_assistant(acme, books):
    answered = [await acme.call(99, "anthropic:claude-opus-5"), await acme.call(99)]
    for moment in ("17:05", "22:10"):
        books.set_clock(f"2027-01-10T{moment}Z")
        answered.append(await acme.call(99))

    assert answered == [10, 35, 45, 10]


async def test_editor(acme):
    await acme.call(4, "openai:ft:quick", credits=None, cost=Decimal(1))
    assert (await left(acme))[:2] == [("refill", 60_000), ("allowance", 200_000)]

    await acme.call(5, GPT, credits=None, cost=Decimal(5))
    assert (await acme.quota.status()).overage_used == 50_000
    assert await acme.call(99, GPT, credits=None, cost=Decimal(5)) == 9


@workflow.defn
class FailingTask:
    @workflow.run
    async def run(self) -> None:
        with bill_to("acme", refund_on_failure=True):
            for _ in range(50):
                await llm_step("Hello", model=GPT, local=True)
        raise ApplicationError("The task has failed.")


async def test_agent(acme, meter, serve, books):
    await acme.quota.grant(100)
    await acme.quota.grant(2, first=True)
    before = await left(acme)
    runner = await serve(FailingTask, workflow_runner=UnsandboxedWorkflowRunner())

    with pytest.raises(WorkflowFailureError):
        await runner.run(FailingTask)
    await meter.sweep(runner.client)

    paid = Counter()
    for row in books.sql("SELECT * FROM stepmeter.entries WHERE kind = 'charge'"):
        paid[row["source"], row["grant_id"]] -= row["credits"]
    assert paid == {("grant", 2): 2, ("refill", None): 3, ("allowance", None): 40, ("grant", 1): 5}
    assert await left(acme) == before == [("grant", 2), ("refill", 3), ("allowance", 40), ("grant", 100)]


async def test_coding_assistant(acme, books):
    set_seats(books, 3)
    await acme.quota.set_team_budget(600, team="web")

    people = [("ann", "web"), ("bob", "web"), ("cyd", "data")]
    assert [await acme.call(99, credits=100, user=user, team=team) for user, team in people] == [5, 1, 3]
    assert await acme.call(2, GPT, credits=None, user="ann", team="web") == 2


async def test_workspace(acme, runner, books):
    set_seats(books, 2)
    assert await acme.call(99, credits=500) == 4
    agent = await runner.start(Ask, Job(options={"wait_for_credits": 31 * 86_400}))
    await until(lambda: books.sql("SELECT FROM stepmeter.waiters"))

    set_seats(books, 3)

    await agent.result()
    assert (await acme.quota.status()).remaining == 999


async def test_voice(acme, meter, books):
    for model, characters in (("app:speech", 30_000), ("app:speech-fast", 20_000)):
        async with meter.spend("acme", model, quantity=characters):
            pass
    remaining = []
    for month in ("02", "04", "05"):
        books.set_clock(f"2027-{month}-10T12:01Z")
        remaining.append((await acme.quota.status()).remaining)
    await acme.quota.downgrade_to_free()

    assert remaining == [160_000, 300_000, 300_000]
    assert await left(acme) == [("allowance", 100)]


async def test_builder_by_the_task(acme, meter, books):
    async def task(mode, error=None):
        try:
            async with meter.spend("acme", f"app:task-{mode}") as spending:
                if error:
                    raise error
        except QuotaExceeded as refusal:
            return refusal.budget
        return spending.credits

    with pytest.raises(RuntimeError):
        await task("quick", RuntimeError("The task has failed."))
    assert [await task("quick") for _ in range(6)] == [10, 10, 10, 10, 10, "cap"]

    books.set_clock("2027-01-11T00:01Z")
    assert [await task("quick"), await task("thorough")] == [10, "plan"]
    await acme.quota.upgrade_to_paid(plan="max")
    assert await task("thorough") == 40
