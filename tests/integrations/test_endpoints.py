"""Which requests ask a model. None of them is sent."""

import httpx2
import pytest

from stepmeter import Settings
from stepmeter.integrations.endpoints import PAID_PATH, ModelCall, recognise

VERTEX = "https://vertex.example/v1/projects/p/locations/l/publishers/anthropic"
PROVIDERS = {
    "azure": {"base_url": "https://ours.azure.example/openai/v1", "api": "responses"},
    "vertex": {"base_url": VERTEX, "api": "messages"},
}


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("https://api.openai.com/v1/responses", "openai:m"),
        ("https://API.openai.com:443/v1/chat/completions/", "openai:m"),
        ("https://api.anthropic.com/v1/messages?beta=true", "anthropic:m"),
        ("https://ours.azure.example/openai/v1/embeddings?api-version=preview", "azure:m"),
        (f"{VERTEX}/models/claude@1:streamRawPredict", "vertex:claude@1"),
        ("http://api.openai.com/v1/responses", "unknown_provider"),
        ("https://api.openai.com.example/v1/responses", "unknown_provider"),
        ("https://ours.azure.example/openai/deployments/d/chat/completions", "unknown_provider"),
        ("https://bedrock.example/model/claude/invoke-with-response-stream", "unknown_provider"),
        ("https://api.openai.com/v1/completions", "unpriced_endpoint"),
        ("https://api.openai.com/v1/responses/compact", "unpriced_endpoint"),
        ("https://api.openai.com/v1/audio/transcriptions", "unpriced_endpoint"),
        ("https://api.anthropic.com/v1/messages/batches", "unpriced_endpoint"),
        ("https://api.anthropic.com/v1/messages/count_tokens", None),
        ("https://api.openai.com/v1/responses/input_tokens", None),
        ("https://api.openai.com/v1/threads/t/messages", None),
        ("https://api.openai.com/v1/files", None),
        (f"{VERTEX}/models/count-tokens:rawPredict", None),
    ],
)
def test_a_request_is_told_by_its_address(url, expected):
    request = httpx2.Request("POST", url, json={"model": "m"}, headers={"x-stainless-lang": "python"})

    settings = Settings.load(env={}, providers=PROVIDERS)
    found = recognise(settings, request) if PAID_PATH.search(request.url.path) else None

    assert (f"{found.provider}:{found.model}" if isinstance(found, ModelCall) else found) == expected
