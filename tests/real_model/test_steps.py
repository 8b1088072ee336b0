"""Metered workflows on a real model, through each API. Token counts are held against the server's own."""

import math
from typing import Literal

import pytest
from pydantic import BaseModel
from temporalio import workflow

from stepmeter import (
    EmbedResult,
    LlmResult,
    Message,
    ProviderError,
    Tool,
    ToolCall,
    bill_to,
    embed_step,
    llm_step,
    read_stream,
)
from tests.jobs import Ask, Job

FRANCE = "In one short sentence, what is the capital of France?"
every_api = pytest.mark.parametrize(
    "model", ["openai:smollm2", "anthropic:smollm2", "llama:smollm2"], ids=["responses", "messages", "chat"]
)


class Place(BaseModel):
    city: Literal["Paris", "Rome", "Oslo"]


@workflow.defn(sandboxed=False)
class TwoTurns:
    @workflow.run
    async def run(self, model: str, stream: bool) -> list[LlmResult[None]]:
        with bill_to("acme"):
            messages = [Message("user", FRANCE)]
            first = await llm_step(messages, model=model, stream=stream, max_tokens=30)
            messages += [first.message, Message("user", "And of Italy?")]
            return [first, await llm_step(messages, model=model, stream=stream, max_tokens=30)]


@workflow.defn(sandboxed=False)
class Weather:
    @workflow.run
    async def run(self, model: str, stream: bool) -> list[LlmResult[None]]:
        # So small a model needs to be shown once how it is done.
        example = ToolCall("call_1", "weather", {"city": "Oslo"})
        messages = [
            Message("user", "What is the weather in Oslo?"),
            Message("assistant", tool_calls=[example]),
            Message.tool_result(example, "snowy"),
            Message("assistant", "It is snowy in Oslo."),
            Message("user", "What is the weather in Rome?"),
        ]
        options = {"model": model, "stream": stream, "tools": [Tool.from_model("weather", Place, "Weather")]}
        with bill_to("acme"):
            asked = await llm_step(messages, tool_choice="required", **options)
            messages += [asked.message, *(Message.tool_result(call, "foggy") for call in asked.tool_calls)]
            return [asked, await llm_step(messages, **options)]


@workflow.defn(sandboxed=False)
class Extract:
    @workflow.run
    async def run(self, model: str) -> str:
        messages = [
            Message("user", "I live in Oslo."),
            Message("assistant", '{"city": "Oslo"}'),
            Message("user", "I live in Rome."),
        ]
        with bill_to("acme"):
            return (await llm_step(messages, model=model, output=Place)).output.city


@workflow.defn(sandboxed=False)
class Embed:
    @workflow.run
    async def run(self, texts: list[str]) -> EmbedResult:
        with bill_to("acme"):
            return await embed_step(texts, model="vectors:minilm")


@pytest.fixture
async def runner(serve):
    return await serve(Ask, TwoTurns, Weather, Extract, Embed, workflow_failure_exception_types=[Exception])


@every_api
@pytest.mark.parametrize("local", [False, True])
async def test_text(runner, llama, charged, model, local):
    [result] = await runner.run(Ask, Job(prompt=FRANCE, options={"model": model, "local": local}))

    prompt = llama.ask("/apply-template", {"messages": [{"role": "user", "content": FRANCE}]}).json()[
        "prompt"
    ]
    assert result.usage.input_tokens == len(llama.ask("/tokenize", {"content": prompt}).json()["tokens"])
    assert ("Paris" in result.text, result.finish_reason, result.cost) == (True, "stop", None)
    charged(1)


@every_api
async def test_a_stream_is_read_as_it_is_returned(runner, charged, model):
    handle = await runner.start(Ask, Job(prompt=FRANCE, options={"model": model, "stream": True}))
    events = [event async for event in read_stream(runner.client, handle.id)]
    [result] = await handle.result()

    assert "Paris" in result.text
    assert ("".join(event.text for event in events), events[-1].kind) == (result.text, "end")
    charged(1)


@every_api
@pytest.mark.parametrize("stream", [False, True])
async def test_a_second_turn_follows_from_the_first(runner, charged, model, stream):
    first, second = await runner.run(TwoTurns, model, stream)

    assert "Rome" in second.text
    assert second.usage.input_tokens > first.usage.total_tokens
    assert second.usage.cache_read_tokens >= first.usage.input_tokens
    charged(2)


@every_api
@pytest.mark.parametrize("stream", [False, True])
async def test_a_tool_is_called_and_its_result_used(runner, charged, model, stream):
    asked, answer = await runner.run(Weather, model, stream)

    assert asked.finish_reason == "tool_calls"
    assert [(call.name, call.arguments) for call in asked.tool_calls] == [("weather", {"city": "Rome"})]
    assert "foggy" in answer.text
    charged(2)


@every_api
async def test_structured_output(runner, charged, model):
    assert await runner.run(Extract, model) == "Rome"
    charged(1)


@every_api
@pytest.mark.parametrize("stream", [False, True])
async def test_an_answer_that_is_cut_off_is_charged(runner, charged, model, stream):
    options = {"model": model, "stream": stream, "max_tokens": 16}
    [result] = await runner.run(Ask, Job(prompt="Tell me a long story.", options=options))

    assert (result.finish_reason, result.usage.output_tokens) == ("length", 16)
    charged(1)


@every_api
@pytest.mark.parametrize("stream", [False, True])
async def test_a_prompt_that_overflows_the_context_is_named_and_free(runner, books, model, stream):
    job = Job(prompt="word " * 2000, options={"model": model, "stream": stream})
    error = await runner.fails(ProviderError, Ask, job)

    assert (error.kind, error.non_retryable) == ("context_length", True)
    assert (books.journal(), books.counters()) == ([], (0, 0))


@every_api
async def test_a_customers_key_is_checked_and_then_costs_no_credits(meter, runner, llama, books, model):
    await meter.organizations.create("acme")
    provider = model.partition(":")[0]
    with pytest.raises(ProviderError) as refusal:
        await meter.credentials("acme").set_key(provider, "sk-wrong-0123456789abcdef")
    assert refusal.value.kind == "auth"

    await meter.credentials("acme").set_key(provider, llama.key)
    [result] = await runner.run(Ask, Job(prompt=FRANCE, options={"model": model}))
    assert (result.provider_type, result.credits, books.counters()) == ("CUSTOM", 0, (0, 0))


async def test_embeddings_are_near_in_meaning(runner, embedder, books):
    texts = ["The cat sleeps on the sofa.", "A kitten naps on a couch.", "Interest rates rose in March."]
    result = await runner.run(Embed, texts)

    cat, kitten, rates = result.vectors
    assert len(cat) == 384
    assert math.dist(cat, kitten) < 1 < math.dist(cat, rates)
    counted = [embedder.ask("/tokenize", {"content": text, "add_special": True}).json() for text in texts]
    [row] = books.rows()
    assert row["input_tokens"] == sum(len(text["tokens"]) for text in counted)
    assert books.counters() == (1, 0)
