"""Mistakes are refused before a provider is paid, and odd text never loses an answer."""

import asyncio
from typing import Any

import pytest
from temporalio import workflow
from temporalio.client import Client

from stepmeter import ConfigurationError, InvalidRequest, StepmeterError, bill_to, llm_step
from stepmeter.testing import Answer
from tests.jobs import GPT, Ask, Job
from tests.runner import events

MISTAKES = [
    ({"model": "opnai:gpt-6-luna"}, 'Unknown provider "opnai"'),
    ({"model": "gpt-6-luna"}, "provider:model"),
    ({"model": None}, "default_models.llm"),
    ({"fallbacks": ["nobody:model"]}, 'Unknown provider "nobody"'),
    ({"fallbacks": GPT}, "`fallbacks` must be a list"),
    ({"prompt": " \n"}, "The prompt is empty"),
    ({"prompt": []}, "The prompt is empty"),
    ({"prompt": None}, "Give one prompt"),
    ({"prompt": [{"role": "robot", "content": "Hi"}]}, "messages.0.role"),
    ({"prompt": [{"role": "user", "text": "Hi"}]}, "The prompt is empty"),
    ({"repeat": 1_600_000}, "payload limit"),
    ({"max_tokens": 0}, "`max_tokens`"),
    ({"top_p": 0}, "provider_options"),
    ({"temperature": "hot"}, "temperature"),
    ({"reasoning_effort": "hard"}, "reasoning_effort"),
    ({"tool_choice": "required"}, "needs `tools`"),
    ({"tools": [{"type": "web_search"}]}, "tools.0.name"),
    ({"provider_options": {"temperature": {}}}, "keyed by provider"),
    ({"provider_options": {"openai": {"model": "dearer"}}}, 'cannot set "model"'),
    ({"output": "Ticket"}, "pydantic model"),
    ({"start_to_close_timeout": 30}, "timedelta"),
    ({"retry_policy": 3}, "RetryPolicy"),
    ({"local": True, "stream": True}, "`local`"),
    ({"organization": ""}, "organization id is empty"),
    ({"organization": 7.5}, "must be a string"),
    ({"organization": "a\0b"}, "without NUL"),
    ({"organization": "x" * 256}, "at most 255"),
]


@workflow.defn
class TryEach:
    @workflow.run
    async def run(self, cases: list[dict[str, Any]]) -> list[str]:
        messages = []
        for case in cases:
            prompt = "x" * case.pop("repeat") if "repeat" in case else case.pop("prompt", "Hi")
            try:
                with bill_to(case.pop("organization", "acme")):
                    await llm_step(prompt, **{"model": GPT, **case})
                messages.append("It was answered.")
            except InvalidRequest as error:
                messages.append(str(error))
        return messages


async def test_each_mistake_is_named_and_no_provider_is_paid(serve, stand_in, books):
    messages = await (await serve(TryEach)).run(TryEach, [case for case, _ in MISTAKES])

    assert [
        (said, cause) for said, (_, cause) in zip(messages, MISTAKES, strict=True) if cause not in said
    ] == []
    assert (stand_in.requests, books.journal()) == ([], [])


async def test_the_arguments_for_every_provider_pass_through_a_workflow(serve, stand_in):
    case = {
        "documents": [{"url": "https://example.com/bill.pdf"}],
        "tools": [{"type": "function", "function": {"name": "now"}}],
        "tool_choice": "required",
        "temperature": 0,
    }
    refused = {"model": "anthropic:claude-sonnet-5", "temperature": 0}

    answered, message = await (await serve(TryEach)).run(TryEach, [case, refused])

    [sent] = [request.body for request in stand_in.requests]
    assert (answered, "refuses a `temperature`" in message) == ("It was answered.", True)
    assert (sent["temperature"], sent["tool_choice"], sent["tools"][0]["name"]) == (0, "required", "now")
    assert sent["input"][0]["content"][1]["file_url"] == "https://example.com/bill.pdf"


@workflow.defn
class Unbilled:
    @workflow.run
    async def run(self) -> None:
        await llm_step("Hi", model=GPT)


async def test_a_missing_bill_to_fails_the_workflow(serve, stand_in):
    error = await (await serve(Unbilled)).fails(InvalidRequest, Unbilled)

    assert ("bill_to" in str(error), stand_in.requests) == (True, [])


async def test_a_worker_without_the_plugin_says_so(serve, stepmeter_temporal):
    runner = await serve(Unbilled, client=await Client.connect(stepmeter_temporal.address))

    assert "StepmeterPlugin" in str(await runner.fails(ConfigurationError, Unbilled))


async def test_a_step_outside_a_workflow_points_to_invoke():
    with pytest.raises(StepmeterError, match="invoke"):
        await llm_step("Hi", model=GPT)


@pytest.mark.stepmeter(providers={"groq": {"base_url": "http://127.0.0.1:9", "api_key_env": "GROQ_API_KEY"}})
async def test_a_missing_platform_key_names_its_variable(runner):
    error = await runner.fails(ConfigurationError, Ask, Job(options={"model": "groq:llama"}))

    assert "GROQ_API_KEY" in str(error)


@pytest.mark.parametrize("odd", ["a\0b", "🦄 naïve", "x" * 10_000, "'; DROP TABLE --", "half \ud83e"])
async def test_odd_text_never_loses_a_paid_answer(runner, meter, stand_in, books, odd):
    stand_in.responder = lambda request: request.prompt
    payer = {"user_id": odd, "source": odd, "source_id": odd}
    workflow_id = odd[:200].replace("\ud83e", "")

    job = Job("🦄 & co", prompt=odd, payer=payer, options={"summary": odd})
    [result] = await runner.run(Ask, job, id=workflow_id)

    assert result.text == odd.replace("\ud83e", "\ufffd")
    assert (len(stand_in.requests), books.counters()) == (1, (1, 0))
    await meter.organizations.forget_user("🦄 & co", odd)
    assert [row["user_id"] for row in books.rows()] == [None]


@workflow.defn
class Measure:
    @workflow.run
    async def run(self) -> tuple[int, str]:
        with bill_to("acme"):
            text = (await llm_step("Write at length", model=GPT)).text
        return len(text), text[-3:]


async def test_an_answer_beyond_the_payload_limit_arrives_in_parts(serve, stand_in, books):
    stand_in.script(Answer("🦄" * 600_000 + "end"))
    handle = await (await serve(Measure)).start(Measure)

    assert await handle.result() == (600_003, "end")
    assert len(await events(handle, "activity_task_scheduled")) > 2
    assert (len(stand_in.requests), books.counters()) == (1, (1, 0))


@workflow.defn
class MeasureInParallel:
    @workflow.run
    async def run(self) -> list[int]:
        with bill_to("acme"):
            results = await asyncio.gather(*(llm_step("Write", model=GPT, local=True) for _ in range(5)))
        return [len(result.text) for result in results]


async def test_parallel_local_answers_do_not_overfill_a_workflow_task(serve, stand_in, books):
    stand_in.responder = lambda request: "x" * 1_000_000

    assert await (await serve(MeasureInParallel)).run(MeasureInParallel) == [1_000_000] * 5
    assert books.counters() == (5, 0)
