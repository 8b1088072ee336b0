"""SDK calls under `bill_to` with no workflow, as in a web handler."""

import asyncio
import gzip
import json
import pickle
import threading
from datetime import timedelta
from decimal import Decimal

import anthropic
import httpx2
import openai
import pytest

from stepmeter import CredentialError, QuotaExceeded, Settings, Stepmeter, Usage, bill_to
from stepmeter.testing import Answer, Failure, RawReply
from tests.books import spend
from tests.integrations.calls import GPT, ask, create, reply_to
from tests.runner import until

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)

APIS = ["responses", "chat", "messages"]
SDK_ERRORS = (openai.APIError, anthropic.APIError)
PRICED = {f"openai:{GPT}": {"input_usd_per_million": 1000, "output_usd_per_million": 2000}}


@pytest.mark.parametrize("sync", [False, True])
async def test_every_api_is_charged_with_its_tokens(sdk, meter, stand_in, books, sync):
    stand_in.responder = lambda request: Answer("One two three", usage=Usage(11, 7))

    with bill_to("acme", user_id="ann"):
        texts = [await ask(sdk(api, sync=sync), api, stream=each) for api in APIS for each in (False, True)]
        vectors = await reply_to(sdk(sync=sync), "embeddings")

    assert (texts, len(vectors.data)) == (["One two three"] * 6, 1)
    *chats, embedding = books.journal()
    assert [(e["provider"], e["input_tokens"], e["output_tokens"], e["user_id"]) for e in chats] == [
        (provider, 11, 7, "ann") for provider in ["openai"] * 4 + ["anthropic"] * 2
    ]
    assert (embedding["model_type"], embedding["input_tokens"] > 0) == ("embedding", True)
    assert all(entry["cost_usd"] > 0 and entry["answer"] is None for entry in books.journal())
    assert ((await meter.quota("acme").status()).used, await meter.audit()) == (7, [])


@pytest.mark.stepmeter(models=PRICED, pricing={"usd_per_credit": "0.01"})
async def test_the_price_can_follow_the_cost(sdk, stand_in, books):
    stand_in.script(Answer("Hi", usage=Usage(30, 10)))

    with bill_to("acme"):
        await ask(sdk())

    assert [(each["cost_usd"], each["credits"]) for each in books.journal()] == [(Decimal("0.05"), 5)]


async def test_the_sweep_folds_them_into_few_rows(sdk, meter, metered_client, books):
    client = sdk()
    with bill_to("acme"):
        await asyncio.gather(*(ask(client) for _ in range(10)))

    await meter.sweep(metered_client)

    assert books.counters() == (10, 0)
    assert len(books.rows()) <= 2  # They may straddle a minute.


@pytest.mark.parametrize("sync", [False, True])
async def test_a_refusal_comes_through_each_sdk_as_itself(sdk, meter, stand_in, sync):
    await spend(meter, 100)

    for api in [*APIS, "embeddings"]:
        with pytest.raises(QuotaExceeded) as refusal, bill_to("acme"):
            await reply_to(sdk(api, sync=sync), api)
        assert (refusal.value.used, refusal.value.type) == (100, "QuotaExceeded")
        assert pickle.loads(pickle.dumps(refusal.value)).used == 100

    assert stand_in.requests == []


async def test_a_budget_lasts_as_long_as_its_block(sdk, stand_in):
    for _ in range(2):
        with pytest.raises(QuotaExceeded, match="2 of 2"), bill_to("acme", budget=2):
            for _ in range(3):
                await ask(sdk())

    assert len(stand_in.requests) == 4


@pytest.mark.stepmeter(providers={"openai": {"platform_models": ["gpt-5*"]}})
async def test_a_model_that_the_platform_does_not_offer_is_refused(sdk, stand_in):
    with pytest.raises(CredentialError, match="not allowed"), bill_to("acme"):
        await ask(sdk())

    assert stand_in.requests == []


@pytest.mark.stepmeter(enforcement="strict")
async def test_strict_enforcement_holds_the_credit_while_the_call_runs(sdk, meter, stand_in, books):
    await spend(meter, 99)
    stand_in.script(Failure(400), Answer("Hi", gate=(gate := threading.Event())))

    with bill_to("acme"):
        with pytest.raises(openai.BadRequestError):
            await ask(sdk())
        first = asyncio.create_task(ask(sdk()))
        await until(lambda: len(stand_in.requests) == 2)
        with pytest.raises(QuotaExceeded, match="in flight hold 1"):
            await ask(sdk(sync=True))
        gate.set()
        await first

    assert (sum(books.counters()), books.holds()) == (100, [])


@pytest.mark.stepmeter(enforcement="strict")
async def test_a_call_that_is_cancelled_before_its_answer_is_free(sdk, stand_in, books):
    stand_in.script(Answer("Hi", gate=threading.Event()))
    with bill_to("acme"):
        call = asyncio.create_task(ask(sdk()))
    await until(lambda: stand_in.requests)

    call.cancel()
    await until(lambda: not books.holds())

    assert (call.cancelled(), books.journal()) == (True, [])


async def test_a_caller_cancelled_during_the_charge_is_cancelled_and_charged(sdk, meter, stand_in, books):
    await spend(meter, 1)
    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        with bill_to("acme"):
            call = asyncio.create_task(ask(sdk()))
        await until(lambda: books.sql("SELECT FROM pg_locks WHERE NOT granted"))
        call.cancel()
        await asyncio.wait([call])

    await until(lambda: sum(books.counters()) == 2)
    assert call.cancelled()


@pytest.mark.parametrize("sync", [False, True])
async def test_an_sdks_retries_are_charged_once_and_a_failure_never(sdk, stand_in, books, sync):
    soon = timedelta(milliseconds=1)
    with bill_to("acme"):
        for api in ("responses", "messages"):
            stand_in.script(Failure(500, retry_after=soon), Failure(429, retry_after=soon), "Hi")
            assert await ask(sdk(api, sync=sync), api) == "Hi"
            stand_in.script(Failure(400), Answer("Hi", cut_after_chunks=0))
            for _ in range(2):
                with pytest.raises(SDK_ERRORS):
                    await ask(sdk(api, sync=sync, max_retries=0), api)

    assert (len(stand_in.requests), len(books.journal())) == (10, 2)


async def test_a_compressed_reply_is_read(sdk, stand_in, books):
    choice = {"message": {"content": "Hi"}, "finish_reason": "stop"}
    body = json.dumps({"choices": [choice], "usage": {"prompt_tokens": 3, "completion_tokens": 4}})
    stand_in.script(RawReply(gzip.compress(body.encode()), headers={"content-encoding": "gzip"}))

    with bill_to("acme"):
        assert await ask(sdk(), "chat") == "Hi"

    assert [entry["output_tokens"] for entry in books.journal()] == [4]


async def test_the_older_httpx_is_metered_too(sdk, books):
    httpx = pytest.importorskip("httpx")

    with bill_to("acme"):
        for stream in (False, True):
            await ask(sdk(http_client=httpx.AsyncClient()), stream=stream)
            await ask(sdk(http_client=httpx.Client(), sync=True), stream=stream)

    assert len(books.journal()) == 4


async def test_a_transport_that_uses_another_client_is_charged_once(sdk, books):
    async def forward(request):
        async with httpx2.AsyncClient() as inner:
            return await inner.post(request.url, content=request.content, headers=request.headers)

    with bill_to("acme"):
        await ask(sdk(http_client=httpx2.AsyncClient(transport=httpx2.MockTransport(forward))))

    assert len(books.journal()) == 1


async def test_each_request_may_have_an_event_loop_of_its_own(meter, provider_env, books):
    async def handler():
        async with openai.AsyncOpenAI() as client:
            with bill_to("acme"):
                await ask(client)

    await asyncio.gather(*(asyncio.to_thread(asyncio.run, handler()) for _ in range(3)))

    assert len(books.journal()) == 3


async def test_the_clients_own_key_serves_the_platform(stepmeter_env, stand_in, books):
    settings = Settings.load(env=stepmeter_env | {"OPENAI_API_KEY": ""}, meter_sdk_calls=True)

    async with (
        Stepmeter(settings),
        openai.AsyncOpenAI(api_key="vault", base_url=f"{stand_in.url}/v1") as client,
    ):
        with bill_to("acme"):
            await ask(client)

    assert (stand_in.requests[0].key, books.counters()) == ("vault", (0, 1))


@pytest.mark.stepmeter(meter_sdk_calls=False)
async def test_the_metered_clients_need_no_setting_and_patch_nothing(sdk, meter, stand_in, books):
    with bill_to("acme"):
        for api in ("responses", "messages"):
            await ask(sdk(api, http_client=meter.async_http_client()), api, stream=True)
            create(sdk(api, http_client=meter.http_client(), sync=True), api)
            await ask(sdk(api), api)

    assert (len(stand_in.requests), len(books.journal())) == (6, 4)
    assert httpx2.AsyncClient._transport_for_url.__module__ == "httpx2._client"


async def test_a_metered_client_with_the_setting_on_is_charged_once(sdk, meter, books):
    with bill_to("acme"):
        await ask(sdk(http_client=meter.async_http_client()))

    assert len(books.journal()) == 1
