"""A gateway joined to the stand-in provider, with short ways to call one through the other."""

import json

import pytest

from stepmeter.core.errors import ProviderError
from stepmeter.core.messages import Message
from stepmeter.core.requests import ChatRequest, EmbedRequest
from stepmeter.providers.apis import step_api
from stepmeter.providers.target import Target
from stepmeter.settings.providers import Provider
from stepmeter.testing.provider import RawReply

APIS = ["responses", "messages", "chat_completions"]
PROVIDERS = {"responses": "openai", "messages": "anthropic", "chat_completions": "groq"}
KEY = "sk-Zq7Lw2Xv9Rk4Tn8Jb3Yh6Md1Pf5Gc0"


def sse(*events):
    """A stream that closes cleanly after these events. A string is sent as it is."""
    lines = (event if isinstance(event, str) else json.dumps(event) for event in events)
    return RawReply(
        "".join(f"data: {line}\n\n" for line in lines), headers={"content-type": "text/event-stream"}
    )


def chunk(finish_reason=None, **delta):
    return {"choices": [{"index": 0, "delta": delta, "finish_reason": finish_reason}]}


def checked(target, request):
    """The ledger does this before the guard."""
    step_api(target.config, request)[1].check(target.provider, target.config, request, target.model)
    return request


class Host:
    def __init__(self, gateway, stand_in):
        self.gateway = gateway
        self.stand_in = stand_in
        self.script = stand_in.script
        self.requests = stand_in.requests
        self.deltas = []

    @property
    def sent(self):
        return self.requests[-1].body

    def target(self, api, *, config=None, **fields):
        base_url = self.stand_in.url + ("" if api == "messages" else "/v1")
        usual = {"provider": PROVIDERS[api], "model": "some-model", "provider_type": "SYSTEM", "key": KEY}
        return Target(config=Provider(api=api, **{"base_url": base_url, **(config or {})}), **usual | fields)

    async def chat(self, target, messages="Hello", *, stream=False, **request):
        target = self.target(target) if isinstance(target, str) else target
        messages = [Message("user", messages)] if isinstance(messages, str) else messages
        on_text = self.deltas.append if stream else None
        return await self.gateway.chat(target, checked(target, ChatRequest(messages, **request)), on_text)

    async def embed(self, texts, dimensions=None, api="responses", **fields):
        target = self.target(api, **fields)
        return await self.gateway.embed(target, checked(target, EmbedRequest(texts, dimensions)))

    async def failure(self, target, *replies, stream=False):
        self.script(*replies)
        with pytest.raises(ProviderError) as caught:
            await self.chat(target, stream=stream)
        return caught.value
