"""An SDK's call is charged once, whatever its request or its reply holds."""

import json

import pytest

from stepmeter import bill_to
from stepmeter.testing import RawReply
from tests.providers.host import chunk, sse
from tests.providers.test_absurd_values import ABSURD

pytestmark = pytest.mark.stepmeter(
    meter_sdk_calls=True, enforcement="strict", plans={"free": {"credits": 100}}
)

ASKED = {"model": "gpt-6-luna", "messages": [{"role": "user", "content": "Hi"}]}


async def test_a_reply_with_an_absurd_field_reaches_the_sdk_as_it_came(sdk, stand_in, books):
    completions = sdk("chat").chat.completions
    for value in ABSURD.values():
        body = f'{{"usage": {{"prompt_tokens": {value}}}, "choices": [{{"message": {{"content": "Hi"}}}}]}}'
        stand_in.script(RawReply(body, headers={"content-type": "application/json"}))
        with bill_to("acme"):
            assert (await completions.with_raw_response.create(**ASKED)).text == body

    assert (sum(books.counters()), books.holds()) == (len(ABSURD), [])


async def test_a_request_that_nests_too_deeply_to_read_whole_is_sent_unchanged(sdk, stand_in, books):
    deep = json.loads(ABSURD["600 objects"])
    stand_in.script(sse(chunk(content="Hi"), {"choices": [{"finish_reason": "stop"}]}))

    with bill_to("acme"):
        stream = await sdk("chat").chat.completions.create(**ASKED, stream=True, extra_body={"tools": [deep]})
        assert len([each async for each in stream]) == 2

    assert stand_in.requests[0].body["tools"] == [deep]
    assert sum(books.counters()) == 1


@pytest.mark.parametrize("count", [10**9, 10**30])
async def test_huge_token_counts_are_charged_as_one_call(sdk, stand_in, books, count):
    usage = {"prompt_tokens": count, "completion_tokens": count, "total_tokens": 2 * count}
    stand_in.script(RawReply({"usage": usage, "choices": [{"message": {"content": "Hi"}}]}))

    with bill_to("acme"):
        await sdk("chat").chat.completions.create(**ASKED, max_tokens=count, n=count)

    assert (sum(books.counters()), books.holds()) == (1, [])
