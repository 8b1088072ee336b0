"""Strict enforcement, budgets and pricing rules, on one worker. `tests/chaos` has the crowds."""

import threading
from datetime import UTC, datetime, timedelta

import pytest
from temporalio import workflow

from stepmeter import ProviderError, QuotaExceeded, Usage, bill_to, llm_step
from stepmeter.testing import Answer, Failure
from tests.books import spend
from tests.jobs import CLAUDE, GPT, Ask, AskUntilRefused, Job, ask_until_refused
from tests.runner import events, until

BY_COST = {
    "pricing": {"usd_per_credit": "0.01", "unpriced_credits": 7},
    "models": {GPT: {"input_usd_per_million": 10, "output_usd_per_million": 100}},
}


async def call_in_flight(runner, stand_in, job, **answer):
    gate, earlier = threading.Event(), len(stand_in.requests)
    stand_in.script(Answer("Hi", gate=gate, **answer))
    handle = await runner.start(Ask, job)
    await until(lambda: len(stand_in.requests) > earlier)
    return handle, gate


@pytest.mark.stepmeter(plans={"free": {"enforcement": "strict"}})
async def test_a_plan_can_be_strict_and_its_hold_becomes_the_charge(runner, meter, stand_in, books):
    await spend(meter, 99)
    await meter.organizations.create("soft", plan="starter")
    handle, gate = await call_in_flight(runner, stand_in, Job())
    other, other_gate = await call_in_flight(runner, stand_in, Job("soft"))

    refusal = await runner.fails(QuotaExceeded, Ask, Job())
    assert "calls in flight hold 1" in str(refusal)
    assert [(await meter.quota(name).status()).held for name in ("acme", "soft")] == [1, 0]

    gate.set(), other_gate.set()
    await handle.result(), await other.result()
    assert ((await meter.quota("acme").status()).used, books.holds()) == (100, [])


@pytest.mark.stepmeter(enforcement="strict")
async def test_a_failed_call_frees_its_hold_for_the_next(runner, meter, stand_in, books):
    await spend(meter, 99)
    stand_in.script(Failure(500), Failure(400))

    await runner.fails(ProviderError, Ask, Job())

    assert books.holds() == []
    assert await runner.run(AskUntilRefused, Job(steps=2)) == (1, "organization")


@pytest.mark.stepmeter(enforcement="strict", hold_seconds=2)
async def test_a_slow_live_call_keeps_its_hold(runner, stand_in, books):
    handle, gate = await call_in_flight(runner, stand_in, Job())
    [hold] = books.holds()

    await until(lambda: books.holds()[0]["expires_at"] > hold["expires_at"] + timedelta(seconds=1))

    gate.set()
    await handle.result()


@pytest.mark.stepmeter(enforcement="strict")
async def test_a_hold_that_nobody_extends_expires_once(runner, meter, stand_in, books):
    handle, gate = await call_in_flight(runner, stand_in, Job())

    books.set_clock(datetime.now(UTC) + timedelta(seconds=121))

    assert (await meter.quota("acme").status()).held == 0
    assert [(await meter.sweep(runner.client)).expired_holds for _ in range(2)] == [1, 0]
    gate.set()
    await handle.result()
    assert (books.counters(), await meter.audit()) == ((1, 0), [])


@pytest.mark.stepmeter(plans={"free": {"user_budget": 3}})
async def test_a_users_budget_is_their_own_else_the_organizations_else_the_plans(runner, meter, books):
    async def answered(user):
        return await runner.run(AskUntilRefused, Job(steps=5, payer={"user_id": user}))

    assert await answered("ann") == (3, "user")
    await meter.quota("acme").set_user_budget(2)
    await meter.quota("acme").set_user_budget(4, user_id="ann")
    assert [await answered(user) for user in ("ann", "bob", None)] == [(1, "user"), (2, "user"), (5, None)]

    refusal = await runner.fails(QuotaExceeded, Ask, Job(payer={"user_id": "bob"}))
    assert str(refusal).startswith(
        'User "bob" of "acme" has used 2 of 2 credits of their budget; they renew on'
    )
    books.set_clock(refusal.renews_at)
    assert await answered("bob") == (2, "user")


@workflow.defn
class Runaway:
    """Spends for ever: a step, then a child that names the payer again, then a new run."""

    @workflow.run
    async def run(self) -> None:
        await llm_step("Again", model=GPT)
        await workflow.execute_child_workflow(Ask.run, Job(payer={"budget": 50}))
        workflow.continue_as_new()


async def test_a_workflows_budget_covers_its_children_and_later_runs(serve, stand_in):
    runner = await serve(Runaway, Ask)

    with bill_to("acme", budget=3):
        refusal = await runner.fails(QuotaExceeded, Runaway)
        assert await runner.run(Ask, Job(steps=3))

    assert (refusal.budget, refusal.used, refusal.limit, refusal.renews_at) == ("workflow", 3, 3, None)
    assert ("of its budget" in str(refusal), len(stand_in.requests)) == (True, 6)


@pytest.mark.stepmeter(plans={"free": {"workflow_budget": 3}})
async def test_a_plan_gives_every_workflow_a_budget(serve, stand_in):
    runner = await serve(Runaway, Ask)

    with bill_to("acme"):
        assert (await runner.fails(QuotaExceeded, Runaway)).budget == "workflow"

    assert len(stand_in.requests) == 3


@pytest.mark.stepmeter(
    pricing={"credits": 2, "model_types": {"reasoning": 9, "small": 0}},
    models={
        GPT: {"credits": 5, "type": "reasoning"},
        CLAUDE: {"type": "reasoning"},
        "openai:tiny": {"type": "small"},
    },
)
async def test_a_models_price_wins_over_its_types_and_the_default(runner, meter):
    async def price(model):
        return (await runner.run(Ask, Job(options={"model": model})))[0].credits

    assert [await price(model) for model in (GPT, CLAUDE, "openai:other")] == [5, 9, 2]
    await spend(meter, 84)
    assert await price("openai:tiny") == 0


@pytest.mark.stepmeter(**BY_COST)
async def test_pricing_by_cost_rounds_up_and_never_comes_to_nothing(runner, stand_in):
    usages = [Usage(1000, 200), Usage(1001, 200), Usage(1, 0), Usage()]
    stand_in.script(*(Answer("Hi", usage=usage) for usage in usages))

    results = await runner.run(Ask, Job(steps=4)) + await runner.run(
        Ask, Job(options={"model": "openai:new"})
    )

    assert [result.credits for result in results] == [3, 4, 1, 7, 7]


@pytest.mark.stepmeter(enforcement="strict", **BY_COST)
async def test_an_unknown_price_holds_the_longest_answer_and_settles_at_the_real_one(runner, meter, stand_in):
    job = Job(options={"max_tokens": 6000})
    handle, gate = await call_in_flight(runner, stand_in, job, usage=Usage(10, 150))

    # 6,000 tokens at $100 a million are 60 credits, and the prompt rounds up to one more.
    assert (await meter.quota("acme").status()).held == 61
    assert "the step needs 61" in str(await runner.fails(QuotaExceeded, Ask, job))

    gate.set()
    await handle.result()
    status = await meter.quota("acme").status()
    assert (status.used, status.held) == (2, 0)


@pytest.mark.stepmeter(**BY_COST)
async def test_a_cancelled_stream_is_priced_by_the_text_it_sent(runner, stand_in, books):
    stand_in.script(Answer("x" * 2999 + " more", stream_gate=threading.Event()))
    handle = await runner.start(Ask, Job(options={"stream": True, "heartbeat_timeout": 2}))
    await until(lambda: events(handle, "workflow_execution_signaled"))

    await handle.cancel()

    # 2,999 bytes count as 999 tokens: 10 credits at $100 a million, and the prompt rounds up to one more.
    [entry] = await until(books.journal)
    assert (entry["credits"], entry["output_tokens"], entry["cost_is_estimated"]) == (11, 999, True)


@workflow.defn
class Blocks:
    @workflow.run
    async def run(self) -> list[int]:
        async def answered(**payer):
            return (await ask_until_refused(Job(steps=3, payer=payer)))[0]

        with bill_to("acme", budget=6):
            return [await answered(user_id=user, budget=2) for user in "aba"] + [await answered()]


async def test_each_block_has_a_budget_of_its_own_within_the_outer_one(serve, meter, books):
    runner = await serve(Blocks)

    assert await runner.run(Blocks) == [2, 2, 0, 2]

    for days, counts in ((399, 3), (402, 0)):
        books.set_clock(datetime.now(UTC) + timedelta(days=days))
        await meter.sweep(runner.client)
        assert len(books.sql("SELECT FROM stepmeter.workflow_spending")) == counts
