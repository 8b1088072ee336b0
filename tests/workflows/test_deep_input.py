"""Arguments that nest too deeply are refused by name, and those just within the limit are sent."""

import pytest
from pydantic import create_model

from stepmeter import InvalidRequest, Tool, invoke
from tests.jobs import CLAUDE, GPT


def nested_schema(objects):
    """Each object is two levels of JSON."""
    schema = {"type": "string"}
    for _ in range(objects):
        schema = {"type": "object", "properties": {"a": schema}, "required": ["a"]}
    return schema


async def test_only_arguments_of_more_than_200_levels_are_refused(runner, stand_in, books):
    async def ask(model=GPT, **options):
        return await invoke(runner.client, "Hi", model=model, organization_id="acme", **options)

    for objects in (100, 470, 500, 50_000):
        with pytest.raises(InvalidRequest, match="nested more than 200 levels"):
            await ask(tools=[Tool("deep", parameters=nested_schema(objects))])
    with pytest.raises(InvalidRequest, match="must be JSON values"):
        await ask(max_tokens=10**5000)
    assert stand_in.requests == []

    for model in (GPT, CLAUDE):
        await ask(model, tools=[Tool("deep", parameters=nested_schema(98), strict=model == CLAUDE)])
    assert sum(books.counters()) == 2


async def test_an_output_of_too_many_nested_models_is_refused(metered_client):
    output = create_model("Level0", a=(int, ...))
    try:
        for level in range(1, 150):
            output = create_model(f"Level{level}", a=(output, ...))
    except RecursionError:
        pytest.skip("This version of pydantic cannot make such a model.")

    with pytest.raises(InvalidRequest, match="nests too many models"):
        await invoke(metered_client, "Hi", model=GPT, organization_id="acme", output=output)
