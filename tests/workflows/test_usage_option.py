"""Streamed steps on a Chat Completions host that refuses `stream_options`."""

import pytest

from stepmeter import ProviderError
from stepmeter.testing import Failure
from tests.jobs import GPT, Ask, Job

# An output token costs one credit.
pytestmark = pytest.mark.stepmeter(
    models={GPT: {"input_usd_per_million": 0, "output_usd_per_million": 10_000}},
    pricing={"usd_per_credit": "0.01"},
)
STREAMED = {"stream": True}


@pytest.fixture
def stepmeter_settings(stepmeter_settings):
    chat = stepmeter_settings.providers["openai"].model_copy(update={"api": "chat_completions"})
    return stepmeter_settings.model_copy(update={"providers": {"openai": chat}})


@pytest.mark.parametrize(
    "refusal",
    [Failure(422, "Extra inputs are not permitted"), Failure(400, 'Unknown field "stream_options"')],
)
async def test_the_step_is_sent_again_without_the_option_and_its_tokens_are_estimated(
    runner, stand_in, books, refusal
):
    stand_in.responder = lambda request: refusal if "stream_options" in request.body else "x" * 30

    results = await runner.run(Ask, Job(steps=2, options=STREAMED, attempts=1))

    assert [each.text for each in results] == ["x" * 30] * 2
    assert ["stream_options" in request.body for request in stand_in.requests] == [True, False, False]
    # Three bytes are taken for a token.
    assert [(each["credits"], each["cost_is_estimated"]) for each in books.journal()] == [(10, True)] * 2


async def test_a_steps_own_mistake_reaches_it_and_the_next_stream_is_still_counted(runner, stand_in, books):
    stand_in.script(Failure(422, "Bad role"), Failure(422, "Bad role"))

    error = await runner.fails(ProviderError, Ask, Job(options=STREAMED))
    await runner.run(Ask, Job(options=STREAMED))

    assert "Bad role" in str(error)
    assert [each["cost_is_estimated"] for each in books.journal()] == [False]
