import json
from typing import Literal

import pytest
from pydantic import BaseModel, Field, RootModel

from stepmeter.core.requests import OutputSchema


class Customer(BaseModel):
    title: str = Field(max_length=20)


class Triage(BaseModel):
    urgency: Literal["low", "high"]
    customer: Customer = Field(description="Who wrote.")
    note: str | None = None


class Tally(BaseModel):
    counts: dict[str, int]


class Thread(BaseModel):
    replies: list["Thread"]


async def sent_format(host, api, model):
    await host.chat(api, output=OutputSchema(model.__name__, model.model_json_schema()))
    holder = host.sent.get("text") or host.sent.get("output_config") or {}
    return holder.get("format") or host.sent.get("response_format", {}).get("json_schema")


async def test_every_object_is_closed(host, api):
    schema = (await sent_format(host, api, Triage))["schema"]
    assert list(schema["properties"]) == ["urgency", "customer", "note"]
    assert schema["properties"]["urgency"]["enum"] == ["low", "high"]
    assert schema["additionalProperties"] is schema["$defs"]["Customer"]["additionalProperties"] is False


@pytest.mark.parametrize("api", ["responses", "chat_completions"])
async def test_strict_mode_requires_every_field_and_describes_what_it_cannot_enforce(host, api):
    given = await sent_format(host, api, Triage)
    schema = given["schema"]
    assert given["strict"] is True
    assert schema["required"] == ["urgency", "customer", "note"]
    assert "$ref" not in schema["properties"]["customer"]
    title = schema["$defs"]["Customer"]["properties"]["title"]
    assert "maxLength" not in title
    assert "maxLength" in title["description"]


async def test_openai_gets_an_open_object_unchanged_and_not_strict(host):
    given = await sent_format(host, "responses", Tally)
    assert (given["strict"], given["schema"]) == (False, Tally.model_json_schema())


async def test_a_recursive_model_gets_an_object_as_its_root(host):
    given = await sent_format(host, "responses", Thread)
    assert (given["strict"], given["schema"]["type"]) == (True, "object")


async def test_a_generic_models_name_is_made_acceptable(host):
    await host.chat("responses", output=OutputSchema("Page[Order]", Customer.model_json_schema()))
    assert host.sent["text"]["format"]["name"] == "Page_Order_"


@pytest.mark.parametrize(
    ("api", "model"), [("messages", Tally), ("messages", Thread), ("responses", RootModel[list[int]])]
)
async def test_a_schema_that_the_api_cannot_enforce_is_asked_for_in_words(host, api, model):
    assert await sent_format(host, api, model) is None
    assert json.dumps(model.model_json_schema()) in (host.sent.get("system") or host.sent["instructions"])


def record(**properties):
    return {"type": "object", "properties": properties, "required": list(properties)}


def nested(depth):
    levels = {str(n): record(next={"$ref": f"#/$defs/{n + 1}"}) for n in range(1, depth)}
    return record(next={"$ref": "#/$defs/1"}) | {"$defs": levels | {str(depth): {"type": "string"}}}


def choices(count, length=4):
    return {"type": "string", "enum": [f"{n:0{length}}" for n in range(count)]}


@pytest.mark.parametrize(
    ("api", "build", "most"),
    [
        ("responses", nested, 10),
        ("responses", lambda n: record(**{f"p{i}": {"type": "string"} for i in range(n)}), 5000),
        ("responses", lambda n: record(a=choices(500), b=choices(n)), 500),
        ("responses", lambda n: record(a=choices(n, 100)), 250),
        ("responses", lambda n: record(a=choices(1, n)), 119_999),
        (
            "messages",
            lambda n: record(**{f"p{i}": {"type": "string"} for i in range(n)}) | {"required": []},
            24,
        ),
        (
            "messages",
            lambda n: record(
                **{f"p{i}": {"anyOf": [{"type": "string"}, {"type": "null"}]} for i in range(n)}
            ),
            16,
        ),
    ],
)
async def test_a_schema_is_enforced_up_to_the_hosts_limits(host, api, build, most):
    enforced = []
    for size in (most, most + 1):
        await host.chat(api, output=OutputSchema("Large", build(size)))
        enforced.append(
            "output_config" in host.sent or host.sent.get("text", {}).get("format", {}).get("strict", False)
        )
    assert enforced == [True, False]


@pytest.mark.parametrize("where", [{"config": {"structured_output": "prompt"}}, {"provider": "deepseek"}])
async def test_a_host_that_enforces_no_schema_is_asked_in_words(host, api, where):
    assert await sent_format(host, host.target(api, **where), Customer) is None
    assert json.dumps(json.dumps(Customer.model_json_schema()))[1:-1] in json.dumps(host.sent)


DR = '{"title": "Dr </think> ```"}'


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        (DR, DR),
        (f'<think>Maybe {{"title": "Mr"}}?</think>\n{DR}', DR),
        (f"Hm, {{so}}.</think>\n\n```JSON\n{DR}\n```\nAnything {{else}}?", DR),
        ('Here it is: {"title": "Dr"}.', '{"title": "Dr"}'),
        ('For {name}: {"title": "Mr"}{"title": "Dr"}', '{"title": "Dr"}'),
        (f'[THINK]{{"title": "Mr"}}[/THINK]{DR}', DR),
        (f"```json\n{DR}\n```", DR),
        ('<think>Maybe {"title": "Mr"}', None),
        ('{"customer": {"title": "Dr"}, "no', None),
        ("I cannot.", None),
    ],
)
async def test_what_surrounds_the_json_is_removed_only_for_a_step_with_an_output(host, stream, text, kept):
    host.script(text, text)
    output = OutputSchema("Customer", Customer.model_json_schema())
    assert (await host.chat("chat_completions", stream=stream, output=output)).answer.message.content == (
        kept or text
    )
    assert (await host.chat("chat_completions", stream=stream)).answer.message.content == text
