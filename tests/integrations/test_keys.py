"""SDK calls on a customer's own key."""

import json
import logging

import httpx2
import openai
import pytest
from temporalio.client import WorkflowFailureError

from stepmeter import bill_to
from stepmeter.testing import Failure, RawReply, StandInProvider
from tests.books import spend
from tests.integrations.calls import RunsActivity, Work, ask, reply_to

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)

KEY = "sk-Gh5Tq8Lw-9Zk3Vb7Qm2Xw"


@pytest.fixture(autouse=True)
async def own_keys(meter):
    await spend(meter, 100)
    for provider in ("openai", "anthropic"):
        await meter.credentials("acme").set_key(provider, KEY)


@pytest.mark.parametrize("sync", [False, True])
async def test_it_is_used_costs_no_credits_and_serves_nobody_else(sdk, stand_in, books, sync):
    gpt, claude = sdk(sync=sync, organization="org-ours", project="proj-ours"), sdk("messages", sync=sync)

    for organization in ("acme", "globex"):
        with bill_to(organization):
            for client, api in [(gpt, "responses"), (gpt, "chat"), (claude, "messages")]:
                await ask(client, api, stream=api == "chat")
            await reply_to(gpt, "embeddings")

    theirs, ours = stand_in.requests[:4], stand_in.requests[4:]
    assert ({each.key for each in theirs}, {each.key for each in ours}) == (
        {KEY},
        {gpt.api_key, claude.api_key},
    )
    assert not any(word in str(each.headers) for each in theirs for word in ("-ours", "standin"))
    charges = [(entry["provider_type"], entry["credits"]) for entry in books.journal()[-8:]]
    assert charges == [("CUSTOM", 0)] * 4 + [("SYSTEM", 1)] * 4


async def test_it_goes_to_no_other_address(sdk, stand_in):
    with StandInProvider() as elsewhere, bill_to("acme"):
        await ask(sdk(base_url=f"{elsewhere.url}/v1"))
        stand_in.script(RawReply("", 307, {"location": f"{elsewhere.url}/v1/responses"}))
        with pytest.raises(openai.APIStatusError):
            await ask(sdk(http_client=httpx2.AsyncClient(follow_redirects=True)))

    assert [each.key for each in elsewhere.requests] == [stand_in.env["OPENAI_API_KEY"]]


@pytest.mark.stepmeter(
    providers={"openai": {"headers_env": {"x-gateway": "GATEWAY_KEY"}, "query_env": {"code": "GATEWAY_KEY"}}}
)
async def test_the_platforms_secret_headers_and_query_do_not_go_with_it(sdk, stand_in):
    sent = []

    class Watched(httpx2.AsyncHTTPTransport):
        async def handle_async_request(self, request):
            sent.append((request.headers.get("x-gateway"), request.url.query))
            return await super().handle_async_request(request)

    client = sdk(
        http_client=httpx2.AsyncClient(transport=Watched()),
        default_headers={"X-Gateway": "ours"},
        default_query={"code": "ours", "api-version": "1"},
    )
    for organization in ("acme", "globex"):
        with bill_to(organization):
            await ask(client)

    assert sent == [(None, b"api-version=1"), ("ours", b"code=ours&api-version=1")]


async def test_a_stream_that_ends_as_failed_does_not_show_it(sdk, stand_in):
    failed = {"type": "response.failed", "response": {"error": {"message": f"Upstream refused {KEY}"}}}
    stand_in.script(RawReply(f"data: {json.dumps(failed)}\n\n"))

    with bill_to("acme"):
        [event] = [each async for each in await reply_to(sdk(), "responses", stream=True)]

    assert event.response.error.message == "Upstream refused [redacted]"


@pytest.mark.parametrize(("api", "stream"), [("responses", False), ("messages", True)])
async def test_a_rejection_puts_no_part_of_it_in_history_or_logs(serving, sdk, stand_in, caplog, api, stream):
    stand_in.reject_key(KEY)
    caplog.set_level(logging.DEBUG)

    async def work():
        await ask(sdk(api), api, stream=stream)

    handle = await (await serving(work)).start(RunsActivity, Work())
    with pytest.raises(WorkflowFailureError):
        await handle.result()

    written = (await handle.fetch_history()).to_json() + caplog.text
    assert "Incorrect API key" in written
    assert KEY[:8] not in written and KEY[-4:] not in written


async def test_a_pool_key_that_is_rejected_gives_way_to_the_next(sdk, meter, stand_in):
    for name in ("eu", "us"):
        await meter.credentials("acme").set_key("openai", f"sk-pool-{name}", pool_name=name)
    stand_in.script(Failure(401), "Hi")

    with bill_to("acme"):
        assert await ask(sdk()) == "Hi"

    assert sorted(each.key for each in stand_in.requests) == ["sk-pool-eu", "sk-pool-us"]
