"""Calls that do not name their model as others do: Azure's deployments, stored prompts and compaction."""

import httpx2
import openai
import pytest

from stepmeter import QuotaExceeded, Usage, bill_to
from stepmeter.testing import Answer
from tests.books import spend
from tests.integrations.calls import NO_CERTIFICATES
from tests.integrations.clouds import BY_COST, charged, stepmeter_settings  # noqa: F401

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)

HELLO = [{"role": "user", "content": "Hello"}]
# At $2.50 and $10 for a million tokens, this costs $0.0035.
ANSWER = Answer("Hi", model="gpt-4o", usage=Usage(1000, 100))


@pytest.fixture
async def azure(meter, stand_in):
    stand_in.responder = lambda request: ANSWER
    async with openai.AsyncAzureOpenAI(
        azure_endpoint=stand_in.url,
        api_key="azure-platform-key",
        api_version="2025-04-01-preview",
        http_client=httpx2.AsyncClient(verify=NO_CERTIFICATES),
    ) as client:
        yield client


@pytest.mark.stepmeter(**BY_COST)
async def test_a_deployment_costs_what_the_model_behind_it_does(azure, sdk, stand_in, books):
    with bill_to("acme"):
        for client in (azure, sdk(base_url=f"{stand_in.url}/openai/v1")):
            await client.chat.completions.create(model="prod-chat", messages=HELLO)
            await client.responses.create(model="prod-chat", input="Hello")
            async for _ in await client.responses.create(model="prod-chat", input="Hello", stream=True):
                pass

    assert charged(books) == [("azure", "gpt-4o", 3500, 1000, 100)] * 6


@pytest.mark.stepmeter(models={"azure:gpt-4o": {"credits": 5}, "azure:cheap-chat": {"credits": 2}})
async def test_a_deployments_own_price_comes_before_its_models(azure, books):
    with bill_to("acme"):
        for deployment in ("prod-chat", "cheap-chat"):
            await azure.chat.completions.create(model=deployment, messages=HELLO)

    assert [each[1:3] for each in charged(books)] == [("gpt-4o", 5), ("cheap-chat", 2)]


async def test_a_customers_key_goes_where_azure_takes_it(azure, meter, stand_in):
    await meter.organizations.create("acme")
    await meter.credentials("acme").set_key("azure", "their-own-key", check=False)
    with bill_to("acme"):
        await azure.chat.completions.create(model="prod-chat", messages=HELLO)

    [request] = stand_in.requests
    assert (request.headers["api-key"], request.headers.get("authorization")) == ("their-own-key", None)


@pytest.mark.stepmeter(models={"openai:gpt-4o": {"credits": 5}})
async def test_a_stored_prompt_and_a_compaction_are_charged_and_refused(sdk, meter, stand_in, books):
    stand_in.responder, client = lambda request: ANSWER, sdk()
    calls = (
        lambda: client.responses.create(prompt={"id": "pmpt_1"}),
        lambda: client.responses.compact(model="gpt-4o", input="Hello"),
    )
    with bill_to("acme"):
        for call in calls:
            await call()
        assert charged(books) == [("openai", "gpt-4o", 5, 1000, 100)] * 2

        await spend(meter, 90)
        for call in calls:
            with pytest.raises(QuotaExceeded):
                await call()

        await meter.credentials("acme").set_key("openai", "sk-their-own-key")
        for call in calls:
            await call()

    assert [request.key for request in stand_in.requests[2:]] == ["sk-their-own-key"] * 2
