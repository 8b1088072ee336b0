"""What a workflow's steps cost, and how they land in the ledger."""

import asyncio
import threading
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from temporalio import workflow

from stepmeter import (
    OrganizationNotFound,
    QuotaExceeded,
    RunUsage,
    Usage,
    bill_to,
    llm_step,
    run_usage,
)
from stepmeter.testing import Answer
from tests.books import spend
from tests.jobs import CLAUDE, GPT, Ask, AskThenWait, AskUntilRefused, Job
from tests.runner import until


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.stepmeter(models={GPT: {"input_usd_per_million": 2, "output_usd_per_million": 10}})
async def test_five_steps_on_one_model_make_one_usage_row(runner, stand_in, books, local):
    stand_in.responder = lambda request: Answer("Hi", usage=Usage(1000, 200, 300, 0, 50))

    results = await runner.run(Ask, Job(steps=5, payer={"user_id": "ann"}, options={"local": local}))

    assert [(r.text, r.credits, r.cost, r.usage.total_tokens) for r in results] == [
        ("Hi", 1, Decimal("0.004"), 1200)
    ] * 5
    [row] = books.rows()
    expected = {
        "organization_id": "acme",
        "user_id": "ann",
        "provider": "openai",
        "model": "gpt-6-luna",
        "model_type": "llm",
        "provider_type": "SYSTEM",
        "credential_source": "SYSTEM",
        "source": "workflow",
        "source_id": "Ask",
        "calls": 5,
        "credits": 5,
        "input_tokens": 5000,
        "output_tokens": 1000,
        "total_tokens": 6000,
        "cache_read_tokens": 1500,
        "reasoning_tokens": 250,
        "cost_usd": Decimal("0.02"),
        "response_time_ms": sum(result.response_time_ms for result in results),
    }
    assert {name: row[name] for name in expected} == expected
    assert books.counters() == (5, 0)


@workflow.defn
class Mixed:
    @workflow.run
    async def run(self) -> RunUsage:
        with bill_to("acme", user_id="ann"):
            await llm_step("a", model=GPT)
            await llm_step("b", model="Anthropic:claude-haiku-5-5")
            with bill_to("acme", user_id="bob"):
                await llm_step("c", model=GPT)
            with bill_to("acme", source="chat", source_id="sidebar"):
                await llm_step("d", model=GPT)
            with bill_to("globex"):
                await llm_step("e", model=GPT)
            await llm_step("f", model=GPT)
        return run_usage()


async def test_rows_keep_payers_apart_and_providers_share_one_allowance(serve, meter, books):
    usage = await (await serve(Mixed)).run(Mixed)

    names = ("organization_id", "user_id", "provider", "source", "source_id", "credits")
    assert {tuple(row[name] for name in names) for row in books.rows()} == {
        ("acme", "ann", "openai", "workflow", "Mixed", 2),
        ("acme", "ann", "anthropic", "workflow", "Mixed", 1),
        ("acme", "bob", "openai", "workflow", "Mixed", 1),
        ("acme", "ann", "openai", "chat", "sidebar", 1),
        ("globex", None, "openai", "workflow", "Mixed", 1),
    }
    status = await meter.quota("acme").status()
    assert (status.plan, status.limit, status.used, status.remaining) == ("free", 100, 5, 95)
    assert (usage.calls, usage.credits, len(usage.steps)) == (6, 6, 6)
    assert usage.cost == sum(step.cost for step in usage.steps) > 0


async def test_with_three_credits_left_ten_steps_make_three_calls(runner, meter, stand_in):
    await spend(meter, 97)

    assert await runner.run(AskUntilRefused, Job(steps=10)) == (3, "organization")
    assert len(stand_in.requests) == 3
    assert await runner.run(AskUntilRefused, Job(options={"model": CLAUDE})) == (0, "organization")


async def test_an_uncaught_refusal_fails_the_workflow_and_says_when_credits_renew(runner, meter, books):
    books.set_clock("2026-12-14T10:00:00Z")
    await meter.organizations.create("acme", plan="starter")
    await spend(meter, 1000)

    refusal = await runner.fails(QuotaExceeded, Ask, Job())

    assert str(refusal) == (
        'Organization "acme" has used 1,000 of 1,000 credits; they renew on 2027-01-14. '
        "Upgrade the plan or add an API key."
    )
    assert (refusal.organization_id, refusal.used, refusal.limit) == ("acme", 1000, 1000)
    assert refusal.renews_at.replace(second=0, microsecond=0) == datetime(2027, 1, 14, 10, tzinfo=UTC)


async def test_soft_enforcement_lets_three_concurrent_calls_end_at_1002(runner, meter, stand_in):
    await meter.organizations.create("acme", plan="starter")
    await spend(meter, 999)
    gate = threading.Event()
    stand_in.responder = lambda request: Answer("Hi", gate=gate)

    handles = [await runner.start(Ask, Job()) for _ in range(3)]
    await until(lambda: len(stand_in.requests) == 3)
    gate.set()
    await asyncio.gather(*(handle.result() for handle in handles))

    status = await meter.quota("acme").status()
    assert (status.used, status.remaining, status.is_exceeded) == (1002, 0, True)


async def test_a_running_workflow_shows_as_pending_and_keeps_answers_encrypted(
    runner, meter, stand_in, books
):
    stand_in.script("The launch code is plum.", "Fine.")
    handle = await runner.start(AskThenWait, Job(steps=2))
    await until(lambda: books.counters() == (0, 2))

    status = await meter.quota("acme").status()
    assert (status.used, status.pending, books.rows()) == (2, 2, [])
    assert all(entry["answer"] for entry in books.journal())
    assert "plum" not in books.dump()

    await handle.signal(AskThenWait.finish)
    await handle.result()
    assert books.counters() == (2, 0)
    assert [entry["answer"] for entry in books.journal()] == [None, None]
    assert (await handle.query("run_usage", result_type=RunUsage)).credits == 2


async def test_a_step_counts_against_the_period_in_which_it_ran(runner, meter, stand_in, books):
    books.set_clock("2027-01-31T12:00:00Z")
    await meter.organizations.create("acme")
    books.set_clock("2027-02-28T11:00:00Z")
    gate = threading.Event()
    stand_in.script("Before the renewal", Answer("Across the renewal", gate=gate))
    handle = await runner.start(Ask, Job(steps=3))
    await until(lambda: len(stand_in.requests) == 2)

    books.set_clock("2027-03-01T00:00:00Z")
    gate.set()
    await handle.result()

    assert (await meter.quota("acme").status()).used == 1
    assert sorted((row["created_at"].day, row["credits"]) for row in books.rows()) == [(1, 1), (28, 2)]


@pytest.mark.parametrize(
    ("answer", "finish_reason"),
    [(Answer(refusal="I cannot."), "refusal"), (Answer("Once upon a", finish_reason="length"), "length")],
)
async def test_refusals_and_cut_off_answers_are_charged(runner, stand_in, books, answer, finish_reason):
    stand_in.script(answer)

    [result] = await runner.run(Ask, Job())

    assert (result.finish_reason, books.counters()) == (finish_reason, (1, 0))


async def test_an_unknown_cost_is_null_not_zero(runner, books):
    [result] = await runner.run(Ask, Job(options={"model": "openai:newer-than-the-price-list"}))

    [row] = books.rows()
    assert (result.cost, result.credits, row["cost_usd"], row["unpriced_calls"]) == (None, 1, None, 1)


async def test_an_unlimited_organization_is_counted_but_never_refused(runner, meter):
    await spend(meter, 5)
    await meter.quota("acme").upgrade_to_paid(-1)
    await spend(meter, 10**9)

    await runner.run(Ask, Job())

    status = await meter.quota("acme").status()
    assert (status.limit, status.used, status.remaining, status.is_exceeded) == (-1, 10**9 + 1, None, False)


@pytest.mark.stepmeter(self_hosted=True, enforcement="strict")
async def test_self_hosted_mode_logs_everything_and_enforces_nothing(runner, meter, books):
    await spend(meter, 100)

    await runner.run(Ask, Job(steps=2, payer={"budget": 1}))

    status = await meter.quota("acme").status()
    assert (status.quota_type, status.used, status.limit) == ("paid", 0, -1)
    assert sum(row["calls"] for row in books.rows()) == 3


@pytest.mark.stepmeter(enforcement="off")
async def test_with_enforcement_off_steps_are_charged_past_the_limit(runner, meter):
    await spend(meter, 100)

    await runner.run(Ask, Job(steps=2))

    assert (await meter.quota("acme").status()).used == 102


@pytest.mark.stepmeter(tracking=False)
async def test_with_tracking_off_nothing_is_recorded_but_limits_hold(runner, meter, books):
    [result] = await runner.run(Ask, Job())

    assert (result.credits, books.journal(), books.rows()) == (0, [], [])
    await meter.quota("acme").upgrade_to_paid(0)
    await runner.fails(QuotaExceeded, Ask, Job())


@pytest.mark.stepmeter(create_organizations=False)
async def test_a_setting_forbids_unknown_organizations(runner, meter, stand_in):
    error = await runner.fails(OrganizationNotFound, Ask, Job())

    assert '"acme"' in str(error)
    assert (stand_in.requests, await meter.organizations.list()) == ([], [])
