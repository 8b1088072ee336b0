"""Providers on the clouds' own APIs, and clients that look for no credential of their own."""

import uuid

import pytest

from stepmeter import Settings

GEMINI, NOVA = "gemini-2.5-flash", "us.amazon.nova-lite-v1:0"
CLAUDE_ON_BEDROCK = "eu.anthropic.claude-haiku-4-5-20251001-v1:0"
AWS = {"aws_access_key_id": "AKIASTANDIN", "aws_secret_access_key": "stand-in", "region_name": "us-east-1"}
CONVERSATION = {"modelId": NOVA, "messages": [{"role": "user", "content": [{"text": "Hello"}]}]}
# A credit is a millionth of a dollar, so that a price shows in the credits.
BY_COST = {"pricing": {"usd_per_credit": "0.000001"}, "plans": {"free": {"credits": 10**8}}}


@pytest.fixture
def stepmeter_settings(stepmeter_env, stand_in, request):
    """The test's settings, with Gemini, Bedrock and Azure at the stand-in. Import it to use it."""
    given = {"task_queue": f"stepmeter-{uuid.uuid4().hex}", "sweep_interval_seconds": 0}
    for marker in reversed(list(request.node.iter_markers("stepmeter"))):
        given |= marker.kwargs
    providers = {
        "gemini": {"api": "gemini", "base_url": stand_in.url},
        "bedrock": {"api": "converse", "base_url": stand_in.url},
        "azure": {"api": "responses", "base_url": f"{stand_in.url}/openai/v1"},
    }
    return Settings.load(env=stepmeter_env, providers=providers, **given)


def charged(books):
    """The model, the credits and the tokens of each charge, in a fixed order."""
    names = ("provider", "model", "credits", "input_tokens", "output_tokens")
    return [tuple(entry[name] for name in names) for entry in books.journal()]
