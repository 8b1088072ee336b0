"""The examples of existing agents, each run as a program."""

import pytest

from stepmeter import ToolCall
from stepmeter.testing import Answer
from tests.test_docs import python  # noqa: F401 - a fixture

LOOK_UP = Answer(tool_calls=[ToolCall("call_1", "find_order", {"order_id": "1042"})])


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"OPENAI_AGENTS_DISABLE_TRACING": "1", "PYDANTIC_AI_NO_VERSION_CHECK": "1"}


@pytest.mark.parametrize(
    ("example", "needs", "first"),
    [
        ("with_pydantic_ai", "pydantic_ai", LOOK_UP),
        ("with_openai_agents", "temporalio.openai_agents", LOOK_UP),
        ("with_langgraph", "temporalio.langgraph", "It left the warehouse on Monday."),
        ("with_sdk", "openai", "It left the warehouse on Monday."),
    ],
    ids=["pydantic_ai", "openai_agents", "langgraph", "sdk"],
)
async def test_an_existing_agent_is_metered(python, stand_in, example, needs, first):  # noqa: F811
    pytest.importorskip(needs)
    stand_in.script(first, "On Monday.")

    assert (await python("-m", f"examples.{example}"))[-2:] == ["On Monday.", "Credits used: 2"]
    assert "left the warehouse" in str(stand_in.requests[1].body)
