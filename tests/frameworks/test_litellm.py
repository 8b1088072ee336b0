"""litellm, and its router, which rests a key that it takes to be failing."""

import asyncio
import pickle

import litellm
import pytest

from stepmeter import ProviderError, QuotaExceeded, Usage, bill_to
from stepmeter.testing import Answer
from tests.books import spend
from tests.integrations.clouds import CLAUDE_ON_BEDROCK, GEMINI, NOVA, charged

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)

# Each of litellm's names, with our provider and what follows the stand-in's address.
MODELS = {
    f"gemini/{GEMINI}": ("gemini", "/v1beta"),
    f"bedrock/{NOVA}": ("bedrock", ""),
    f"bedrock/invoke/{CLAUDE_ON_BEDROCK}": ("bedrock", ""),
    "openai/gpt-4o": ("openai", "/v1"),
    "anthropic/claude-haiku-4-5": ("anthropic", ""),
}
WAYS = [{"is_async": is_async, "stream": stream} for is_async in (False, True) for stream in (False, True)]


def router_for(model, stand_in):
    """It has two keys, and rests one at its first failure."""
    address = stand_in.url + MODELS[model][1]
    deployments = [
        {"model_name": "chat", "litellm_params": {"model": model, "api_base": address, "api_key": key}}
        for key in ("platform-key-one", "platform-key-two")
    ]
    return litellm.Router(deployments, num_retries=1, allowed_fails=0, cooldown_time=600)


async def ask(router, *, is_async, stream):
    asked = {"model": "chat", "messages": [{"role": "user", "content": "Hello"}], "stream": stream}

    def blocking():
        reply = router.completion(**asked)
        return list(reply) if stream else reply

    if not is_async:
        reply = await asyncio.to_thread(blocking)
    elif (reply := await router.acompletion(**asked)) and stream:
        reply = [chunk async for chunk in reply]
    if stream:
        return "".join(choice.delta.content or "" for chunk in reply for choice in chunk.choices)
    return reply.choices[0].message.content


@pytest.mark.parametrize("model", MODELS)
async def test_one_customers_refusals_rest_no_key_for_the_others(model, meter, stand_in, books):
    stand_in.responder = lambda request: Answer("It is near.", usage=Usage(30, 4))
    router = router_for(model, stand_in)
    await spend(meter, 100, "broke")

    for way in WAYS * 3:
        with pytest.raises(litellm.BadRequestError) as failure, bill_to("broke"):
            await ask(router, **way)
        assert QuotaExceeded.find(failure.value).organization_id == "broke"
    assert stand_in.requests == []
    assert type(pickle.loads(pickle.dumps(QuotaExceeded.find(failure.value)))) is QuotaExceeded

    with bill_to("acme"):
        assert [await ask(router, **way) for way in WAYS] == ["It is near."] * 4
    assert [(each[0], *each[2:]) for each in charged(books)[1:]] == [(MODELS[model][0], 1, 30, 4)] * 4


@pytest.mark.parametrize("model", MODELS)
async def test_nor_does_a_customers_own_key_that_is_rejected(model, meter, stand_in):
    router = router_for(model, stand_in)
    await meter.organizations.create("careless")
    await meter.credentials("careless").set_key(MODELS[model][0], "their-revoked-key", check=False)
    stand_in.reject_key("their-revoked-key")

    for way in WAYS:
        with pytest.raises(litellm.BadRequestError) as failure, bill_to("careless"):
            await ask(router, **way)
        assert ProviderError.find(failure.value).kind == "auth"

    with bill_to("acme"):
        assert await ask(router, **WAYS[0]) == "This is a stand-in answer."
