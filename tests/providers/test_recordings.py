import base64
from dataclasses import asdict, replace
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from stepmeter.core.requests import Usage
from stepmeter.providers.prices import estimate_cost
from stepmeter.settings import Settings
from tests.recorded import provider_recordings, raw_reply

PRICED_AT = datetime(2026, 12, 21, 12, tzinfo=UTC)


@pytest.mark.parametrize("recording", provider_recordings())
async def test_a_recorded_reply_gives_its_expected_values(host, recording):
    expect, provider, model = recording["expect"], recording["provider"], recording["model"]
    usage = Usage(**{name: expect.get(name) for name in asdict(Usage())})
    host.script(raw_reply(recording))

    if recording["api"] == "embeddings":
        reply = await host.embed(["text"] * expect["embedding_count"], model=model)
        sizes = [len(base64.b64decode(vector)) // 4 for vector in reply.answer.vectors]
        assert sizes == [expect["embedding_dimensions"]] * expect["embedding_count"]
    else:
        target = host.target(recording["api"], provider=provider, model=model)
        if "error_kind" in expect:
            error = await host.failure(target, stream=recording["stream"])
            assert (error.kind, error.retryable) == (expect["error_kind"], expect["retryable"])
            assert error.status == recording["status"]
            assert (error.usage or Usage()) == usage
            return
        reply = await host.chat(target, stream=recording["stream"])
        message = reply.answer.message
        assert message.content == expect["text"]
        assert "".join(host.deltas) == (expect["text"] if recording["stream"] else "")
        assert [call.name for call in message.tool_calls] == expect["tool_calls"]
        assert all(call.id and isinstance(call.arguments, dict) for call in message.tool_calls)
        assert reply.answer.finish_reason == expect["finish_reason"]
        assert reply.answer.refusal == expect.get("refusal")
        if "thinking_blocks" in expect:
            kinds = [part["type"] for part in message.native["parts"]]
            assert kinds.count("thinking") == expect["thinking_blocks"]

    assert reply.measurement.usage == usage
    assert reply.measurement.response_model == expect["response_model"]
    usd = recording["cross_check"].get("usd_for_expect")
    # The recorded figure is at standard rates, whatever tier served the call.
    standard = replace(reply.measurement, price_context={})
    cost = estimate_cost(Settings(), provider, model, standard, PRICED_AT)
    assert cost == (None if usd is None else Decimal(usd))
    if '"service_tier":"flex"' in recording["body"]:
        cost /= 2
    assert estimate_cost(Settings(), provider, model, reply.measurement, PRICED_AT) == cost
