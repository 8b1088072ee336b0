"""Conversations, structured output, tools and embeddings, through workflows."""

import json

import pytest
from pydantic import BaseModel, Field
from temporalio import workflow

from stepmeter import (
    CredentialError,
    Image,
    InvalidOutput,
    InvalidRequest,
    Message,
    Tool,
    ToolCall,
    bill_to,
    embed_step,
    llm_step,
)
from stepmeter.testing import Answer
from tests.jobs import CLAUDE, GPT, Ask, Job

LLAMA = "local:llama"
ON_EVERY_API = pytest.mark.parametrize("model", [GPT, CLAUDE, LLAMA])


@pytest.fixture
def stepmeter_settings(stepmeter_settings, stand_in):
    local = stepmeter_settings.providers["openai"].model_copy(
        update={"api": "chat_completions", "api_key_env": None}
    )
    return stepmeter_settings.model_copy(
        update={"providers": stepmeter_settings.providers | {"local": local}}
    )


class Verdict(BaseModel):
    """Looks a verdict up."""

    reasoning: str
    category: str
    urgency: int = Field(ge=1)


@workflow.defn
class Classify:
    @workflow.run
    async def run(self, model: str) -> str:
        with bill_to("acme"):
            result = await llm_step("My invoice is wrong", model=model, output=Verdict)
        assert isinstance(result.output, Verdict)
        return result.output.category


@ON_EVERY_API
async def test_structured_output_is_the_users_model(serve, stand_in, model):
    stand_in.script('{"reasoning": "Money", "category": "billing", "urgency": 2}')

    assert await (await serve(Classify)).run(Classify, model) == "billing"

    # The model writes the fields in the schema's order, so reasoning must stay first.
    sent = json.dumps(stand_in.requests[0].body)
    assert sent.index('"reasoning": {') < sent.index('"category": {')


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (Answer('{"reasoning": "", "category": "x", "urgency": 0}'), "urgency"),
        (Answer('{"reasoning": "Mon', finish_reason="length"), "max_tokens"),
        (Answer(refusal="No."), "declined"),
    ],
)
async def test_an_answer_that_does_not_fit_is_charged_and_not_retried(serve, stand_in, books, answer, cause):
    stand_in.script(answer)

    error = await (await serve(Classify)).fails(InvalidOutput, Classify, GPT)

    assert (cause in str(error), error.text) == (True, answer.text or answer.refusal)
    assert (len(stand_in.requests), books.counters(), error.receipt.credits) == (1, (1, 0), 1)


@workflow.defn
class UseTool:
    @workflow.run
    async def run(self, model: str) -> tuple[bool, str]:
        options = {"model": model, "tools": [Tool.from_model("look_up", Verdict)], "output": Verdict}
        picture = Image.from_bytes(b"\x89PNG", "image/png")
        conversation = [
            {"role": "system", "content": "Be brief."},
            Message("user", "What is this?", [picture]),
        ]
        with bill_to("acme"):
            first = await llm_step(conversation, **options)
            conversation += [first.message, Message.tool_result(first.tool_calls[0], "A cat")]
            second = await llm_step(conversation, provider_options={"local": {"seed": 7}}, **options)
        return first.output is None, second.output.category


@ON_EVERY_API
async def test_a_tool_turn_goes_back_with_its_thinking(serve, stand_in, books, model):
    stand_in.script(
        Answer(
            thinking="Whiskers suggest a cat",
            tool_calls=[ToolCall("call_1", "look_up", {"category": "pets"})],
        ),
        '```json\n{"reasoning": "", "category": "pets", "urgency": 1}\n```',
    )

    assert await (await serve(UseTool)).run(UseTool, model) == (True, "pets")

    sent = json.dumps(stand_in.requests[1].body)
    for part in ("Be brief.", "iVBORw==", "Whiskers suggest a cat", "call_1", "A cat", "Looks a verdict up."):
        assert part in sent
    assert ("seed" in stand_in.requests[1].body) == (model == LLAMA)
    assert books.counters() == (2, 0)


@workflow.defn
class Embed:
    @workflow.run
    async def run(self, count: int, model: str | None, dimensions: int | None) -> list[int]:
        with bill_to("acme"):
            result = await embed_step([f"text {n}" for n in range(count)], model=model, dimensions=dimensions)
        return [len(result.vectors), len(result.vectors[0]), result.credits]


@pytest.mark.stepmeter(default_models={"embedding": "openai:text-embedding-3-small"})
async def test_embedding_is_one_metered_call(serve, books):
    assert await (await serve(Embed)).run(Embed, 3, None, 8) == [3, 8, 1]

    [row] = books.rows()
    assert (row["model_type"], row["model"], row["cost_usd"] > 0) == (
        "embedding",
        "text-embedding-3-small",
        True,
    )


async def test_embeddings_beyond_the_payload_limit_are_refused_up_front(serve, stand_in):
    runner, model = await serve(Embed), "openai:text-embedding-3-large"

    error = await runner.fails(InvalidRequest, Embed, 92, model, None)
    assert ("at most 91 texts" in str(error), stand_in.requests) == (True, [])

    assert await runner.run(Embed, 91, model, 3072) == [91, 3072, 1]
    assert "no embeddings API" in str(await runner.fails(InvalidRequest, Embed, 1, CLAUDE, None))
    assert "at least one" in str(await runner.fails(InvalidRequest, Embed, 0, model, None))


@pytest.mark.stepmeter(default_models={"llm": GPT})
async def test_an_organizations_default_model_wins_over_the_settings(runner, meter):
    await meter.organizations.create("acme")
    await meter.models.set_default("acme", "llm", "Anthropic:claude-haiku-5-5")

    async def provider_of(organization):
        return (await runner.run(Ask, Job(organization, options={"model": None})))[0].provider

    assert [await provider_of("acme"), await provider_of("globex")] == ["anthropic", "openai"]
    await meter.models.set_default("acme", "llm", None)
    assert await provider_of("acme") == "openai"


@pytest.mark.stepmeter(providers={"openai": {"platform_models": ["*-luna"]}})
async def test_a_model_that_the_platform_does_not_pay_for_needs_the_customers_key(runner, meter, stand_in):
    dear = Job(options={"model": "openai:gpt-6-sol"})
    await runner.run(Ask, Job())

    assert "not allowed on the platform's key" in str(await runner.fails(CredentialError, Ask, dear))
    assert len(stand_in.requests) == 1

    await meter.credentials("acme").set_key("openai", "sk-acme-pays-for-this-one")
    assert (await runner.run(Ask, dear))[0].provider_type == "CUSTOM"


@pytest.mark.stepmeter(
    providers={"openai": {"platform_models": ["gpt-4o"]}},
    models={"openai:brand-new": {"credits": 3, "input_usd_per_million": 7}},
    default_models={"llm": "openai:gpt-4o"},
    pricing={"model_types": {"embedding": 0}},
)
async def test_the_registry_joins_the_price_list_and_the_settings(meter):
    models = {model.id: model for model in await meter.models.list(provider="OpenAI")}

    def facts(name):
        model = models[f"openai:{name}"]
        return model.type, model.credits, model.input_usd_per_million, model.on_platform, model.is_default

    assert facts("gpt-4o") == ("llm", 1, 2.5, True, True)
    assert facts("brand-new") == ("llm", 3, 7, False, False)
    assert facts("text-embedding-3-small")[:2] == ("embedding", 0)
    assert all(name.startswith("openai:") for name in models)
