"""Replies that a step would refuse, but that an SDK hands to its caller."""

import json

import pytest

from stepmeter import bill_to
from stepmeter.testing import RawReply
from tests.integrations.calls import ask
from tests.providers.host import chunk, sse

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True, enforcement="strict")


def ending_with(reason):
    body = {"choices": [{"message": {"content": "Hi"}, "finish_reason": reason}]}
    return RawReply(json.dumps(body), headers={"content-type": "application/json"})


@pytest.mark.parametrize("sync", [False, True])
async def test_text_is_charged_however_it_ends_unless_the_provider_reports_a_failure(
    sdk, stand_in, books, sync
):
    client, charged = sdk("chat", sync=sync), []
    with bill_to("acme"):
        for reply, stream in (
            (ending_with("something_new"), False),
            (sse(chunk(content="Hi")), True),
            (ending_with("error"), False),
        ):
            stand_in.script(reply)
            assert await ask(client, "chat", stream=stream) == "Hi"
            charged.append(sum(books.counters()))
    assert (charged, books.holds()) == ([1, 2, 2], [])
