"""The SDKs' async clients also run under Trio, where there is no asyncio loop."""

import asyncio

import openai
import pytest
import trio

from stepmeter import QuotaExceeded, bill_to
from tests.integrations.calls import ask, create


@pytest.mark.stepmeter(meter_sdk_calls=True, enforcement="strict", plans={"free": {"credits": 3}})
async def test_calls_under_trio_are_answered_charged_and_refused(meter, stand_in, books, monkeypatch):
    for name, value in stand_in.env.items():
        monkeypatch.setenv(name, value)
    stand_in.responder = lambda request: "One two three"

    async def main():
        async with openai.AsyncOpenAI() as client:
            with bill_to("acme"):
                answers = [await ask(client, "chat"), await ask(client, "chat", stream=True)]
                async with await create(client, "chat", stream=True) as stream:
                    while not (await anext(stream)).choices[0].delta.content:
                        pass
                with pytest.raises(QuotaExceeded):
                    await ask(client, "chat")
        return answers

    assert await asyncio.to_thread(trio.run, main) == ["One two three"] * 2
    assert (sum(books.counters()), books.holds()) == (3, [])
