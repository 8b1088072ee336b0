"""`meter.spend`: refused before it starts, charged once as it ends, and free if it raises."""

import asyncio
import contextvars
from contextlib import aclosing
from datetime import UTC, datetime, timedelta

import pytest
from openai import AsyncOpenAI

from stepmeter import InvalidRequest, QuotaExceeded, UsageRequest, bill_to, report_usage
from tests.integrations.calls import ask
from tests.runner import until


async def spend(meter, model="app:speech", organization="acme", **options):
    async with meter.spend(organization, model, **options) as spending:
        pass
    return spending


async def test_a_key_is_charged_once(meter, left):
    first = await spend(meter, quantity=1100, idempotency_key="talk-1")
    again = await spend(meter, quantity=1100.0, idempotency_key="talk-1")
    others = await spend(meter, organization="globex", quantity=1100, idempotency_key="talk-1")

    assert [(each.credits, each.is_duplicate) for each in (first, again, others)] == [
        (4, False),
        (4, True),
        (4, False),
    ]
    assert await left() == (96, 0)
    assert await meter.audit() == []


async def test_a_duplicate_knows_it_from_the_start_and_runs_even_without_credits(meter, left):
    await spend(meter, "app:ocr", quantity=50, idempotency_key="all")

    async with meter.spend("acme", "app:ocr", quantity=50, idempotency_key="all") as spending:
        assert spending.is_duplicate
        spending.quantity = 60

    assert await left() == (0, 0)


async def test_a_block_that_raises_or_is_cancelled_is_free_and_its_key_can_be_tried_again(meter, left):
    for error in (RuntimeError, asyncio.CancelledError):
        with pytest.raises(error):
            async with meter.spend("acme", "app:export", quantity=3, idempotency_key="export-81"):
                assert await left() == (100, 15)
                raise error
        assert await left() == (100, 0)

    assert not (await spend(meter, "app:export", quantity=3, idempotency_key="export-81")).is_duplicate
    assert await left() == (85, 0)


async def test_of_eight_blocks_at_once_only_those_that_fit_run(meter, left):
    running, may_end = [], asyncio.Event()

    async def speak(number):
        async with meter.spend("acme", "app:speech", quantity=10_000, idempotency_key=number):
            running.append(number)
            await may_end.wait()

    tasks = [asyncio.create_task(speak(number)) for number in range(8)]
    await until(lambda: len(running) + sum(task.done() for task in tasks) == 8)
    may_end.set()
    endings = await asyncio.gather(*tasks, return_exceptions=True)

    assert (len(running), sum(isinstance(each, QuotaExceeded) for each in endings)) == (3, 5)
    assert await left() == (10, 0)


async def test_of_two_blocks_with_one_key_at_once_the_later_is_the_duplicate(meter, left):
    async with meter.spend("acme", "app:export", idempotency_key="k") as outer:
        inner = await spend(meter, "app:export", idempotency_key="k")

    assert (inner.is_duplicate, outer.is_duplicate, await left()) == (False, True, (95, 0))


async def test_what_the_block_has_used_is_charged_and_what_it_has_asked_names_the_key(meter, left):
    async with meter.spend("acme", "app:export", quantity=3, idempotency_key="export-81") as spending:
        spending.quantity = 2
    async with meter.spend("acme", "app:ocr", quantity=1) as reporting:
        await asyncio.to_thread(report_usage, quantity=2.5)

    assert (spending.credits, reporting.credits, await left()) == (10, 5, (85, 0))
    for model, quantity in [("app:export", 2), ("app:export", None), ("app:ocr", 3)]:
        with pytest.raises(InvalidRequest, match='"export-81" was first used for "app:export"'):
            await spend(meter, model, quantity=quantity, idempotency_key="export-81")
    with pytest.raises(InvalidRequest, match="has ended"):
        spending.quantity = 1


async def test_a_refusal_does_not_use_up_its_key(meter, left):
    with pytest.raises(QuotaExceeded):
        await spend(meter, "app:ocr", quantity=500, idempotency_key="scan")

    assert (await spend(meter, "app:ocr", quantity=5, idempotency_key="scan")).credits == 10


async def test_keys_are_shared_with_track_usage_and_name_a_refund(meter, left):
    usage = UsageRequest(organization_id="acme", provider="app", model="ocr", quantity=10)
    await meter.usage.track_usage(usage, idempotency_key="tracked")
    await spend(meter, "app:ocr", quantity=3, idempotency_key="spent")

    assert (await spend(meter, "app:ocr", quantity=10, idempotency_key="tracked")).is_duplicate
    assert (await meter.usage.track_usage(usage, idempotency_key="spent")).is_duplicate
    with pytest.raises(InvalidRequest, match='first used for "app:ocr"'):
        await spend(meter, "app:export", idempotency_key="tracked")
    with pytest.raises(InvalidRequest, match="a quantity of 10"):
        await spend(meter, "app:ocr", quantity=11, idempotency_key="tracked")
    assert await left() == (74, 0)

    assert (await meter.usage.refund("acme", idempotency_key="spent")).credits == 6
    assert await left() == (80, 0)


async def test_a_key_that_was_tracked_without_a_quantity_is_known_by_its_model(meter):
    usage = UsageRequest(organization_id="acme", provider="app", model="ocr", idempotency_key="tracked")
    await meter.usage.track_usage(usage)

    assert (await spend(meter, "app:ocr", idempotency_key="tracked")).is_duplicate
    with pytest.raises(InvalidRequest, match='first used for "app:ocr"'):
        await spend(meter, "app:export", idempotency_key="tracked")


async def test_a_block_in_a_generator_is_charged_when_another_task_ends_it(meter, left):
    async def speech():
        async with meter.spend("acme", "app:speech", quantity=1100):
            yield b"audio"

    chunks = speech()
    assert [await asyncio.create_task(next_of(chunks)) for _ in range(2)] == [b"audio", None]
    assert await left() == (96, 0)


async def test_a_block_in_a_generator_is_charged_when_its_reader_leaves_with_an_item(meter, left):
    async def speech():
        async with meter.spend("acme", "app:speech", quantity=1100):
            yield b"audio"

    async with aclosing(speech()) as chunks:
        assert await anext(chunks) == b"audio"

    assert await left() == (96, 0)


async def test_a_block_in_a_generator_includes_its_own_sdk_calls_and_not_its_readers(meter, stand_in, books):
    client = AsyncOpenAI(
        api_key="sk-test", base_url=f"{stand_in.url}/v1", http_client=meter.async_http_client()
    )

    async def pages():
        async with meter.spend("acme", "app:ocr"):
            for page in (1, 2):
                with bill_to("acme"):
                    await ask(client)
                report_usage(quantity=page)
                yield page

    async with client, aclosing(pages()) as read:
        await anext(read)
        with bill_to("globex"):
            await ask(client)
        while await asyncio.create_task(next_of(read), context=contextvars.Context()):
            pass

    charged = [(each["organization_id"], each["credits"]) for each in books.journal()]
    assert sorted(charged) == [("acme", 4), ("globex", 1)]


async def next_of(generator):
    return await anext(generator, None)


async def test_a_task_that_outlives_a_block_is_told_that_its_report_charges_nothing(meter):
    async def report():
        report_usage(quantity=9)

    async with meter.spend("acme", "app:ocr"):
        context = contextvars.copy_context()

    with pytest.raises(InvalidRequest, match="charges nothing here"):
        await asyncio.create_task(report(), context=context)


async def test_what_is_sold_is_listed_among_the_models(meter):
    listed = await meter.models.list(provider="app")

    assert [(each.id, each.type, each.credits, each.per) for each in listed] == [
        ("app:export", "other", 5, None),
        ("app:ocr", "other", 2, None),
        ("app:speech", "other", 3, 1000),
    ]


async def test_a_key_lasts_as_long_as_the_journal(meter, metered_client, books):
    start = datetime.now(UTC)
    await spend(meter, quantity=1100, idempotency_key="talk")

    books.set_clock(start + timedelta(days=29))
    await meter.sweep(metered_client)
    assert books.journal() == []
    assert (await spend(meter, quantity=1100, idempotency_key="talk")).is_duplicate

    books.set_clock(start + timedelta(days=31))
    await meter.sweep(metered_client)
    assert not (await spend(meter, quantity=5000, idempotency_key="talk")).is_duplicate


async def test_sdk_calls_in_a_block_are_part_of_its_price(meter, stand_in, left):
    options = {
        "base_url": meter.settings.providers["openai"].base_url,
        "api_key": stand_in.env["OPENAI_API_KEY"],
    }
    async with AsyncOpenAI(http_client=meter.async_http_client(), **options) as openai:
        with bill_to("acme"):
            async with meter.spend("acme", "app:export"):
                await openai.responses.create(model="gpt-6-luna", input="Hi")
            assert await left() == (95, 0)
            await openai.responses.create(model="gpt-6-luna", input="Hi")

    assert await left() == (94, 0)


async def test_a_block_takes_the_labels_and_the_budget_of_the_bill_to_around_it(meter, books):
    with bill_to("acme", user_id="ada", team="sales", budget=12):
        await spend(meter, "app:export", quantity=2, source="exports")
        with pytest.raises(QuotaExceeded) as refusal:
            await spend(meter, "app:export")
    with bill_to("acme", budget=12):
        await spend(meter, "app:export", quantity=2)

    assert refusal.value.budget == "workflow"
    assert books.sql("SELECT user_id, team, source FROM stepmeter.journal ORDER BY recorded_at")[0] == {
        "user_id": "ada",
        "team": "sales",
        "source": "exports",
    }


@pytest.mark.parametrize(
    "wrong",
    [{"quantity": -1}, {"quantity": "3"}, {"idempotency_key": ""}, {"model": "ocr"}, {"user_id": 1.5}],
)
def test_wrong_arguments_are_refused_at_once(meter, wrong):
    with pytest.raises(InvalidRequest):
        meter.spend("acme", **{"model": "app:ocr"} | wrong)


async def test_a_bad_quantity_in_a_block_is_refused_and_the_asked_one_stands(meter):
    async with meter.spend("acme", "app:ocr", quantity=3) as spending:
        with pytest.raises(InvalidRequest, match="`quantity` must be"):
            spending.quantity = float("nan")

    assert spending.credits == 6


async def test_blocking_code_runs_a_block_on_a_loop_of_its_own(meter, left):
    async def export():
        async with meter.spend("acme", "app:export", quantity=3, idempotency_key="export-81") as spending:
            await asyncio.to_thread(report_usage, quantity=2)
        return spending.is_duplicate

    duplicates = [await asyncio.to_thread(asyncio.run, export()) for _ in range(2)]

    assert (duplicates, await left()) == ([False, True], (90, 0))
