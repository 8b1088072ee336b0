"""Which requests ask a model. None of them is sent."""

import httpx2
import pytest

from stepmeter import Settings
from stepmeter.integrations.endpoints import PAID_PATH, ModelCall, recognise

VERTEX = "https://vertex.example/v1/projects/p/locations/l/publishers/anthropic"
PUBLISHERS = "https://google.example/v1beta1/projects/p/locations/l/publishers"
PROVIDERS = {
    "azure": {"base_url": "https://ours.azure.example/openai/v1", "api": "responses"},
    "vertex": {"base_url": VERTEX, "api": "messages"},
    "google": {"base_url": "https://google.example", "api": "gemini"},
    "compatible": {"base_url": "https://google.example/v1beta/openai"},
    "aws": {"base_url": "https://aws.example/", "api": "converse"},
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
        ("https://ours.azure.example/openai/deployments/d/chat/completions", "azure:d"),
        ("https://ours.azure.example/openai/responses?api-version=2025-04-01-preview", "azure:m"),
        ("https://other.azure.example/openai/deployments/d/chat/completions", "unknown_provider"),
        ("https://google.example/v1beta/models/g:streamGenerateContent?alt=sse", "google:g"),
        ("https://google.example/models/g:generateContent", "google:g"),
        ("https://google.example/v1beta/tunedModels/t:generateContent", "google:t"),
        ("https://google.example/v1/projects/p/locations/l/endpoints/7:generateContent", "google:7"),
        ("https://google.example/v1/projects/p/locations/l/endpoints/openapi/chat/completions", "google:m"),
        ("https://google.example/v1beta/openai/chat/completions", "compatible:m"),
        ("https://google.example/v1beta/models/g:countTokens", None),
        ("https://google.example/v1beta/models/g:batchGenerateContent", "unpriced_endpoint"),
        ("https://google.example/v1beta/interactions", "unpriced_endpoint"),
        (f"{PUBLISHERS}/google/models/text-embedding-005:predict", "google:text-embedding-005"),
        (f"{PUBLISHERS}/anthropic/models/claude@1:rawPredict", "google:claude@1"),
        (f"{PUBLISHERS}/mistralai/models/mistral:rawPredict", "unpriced_endpoint"),
        (f"{PUBLISHERS}/google/models/imagen-4:predict", "unpriced_endpoint"),
        (f"{PUBLISHERS}/google/models/veo-3:predictLongRunning", "unpriced_endpoint"),
        ("https://api.anthropic.com/v1/models/g:generateContent", "unknown_provider"),
        ("https://aws.example/model/us.nova-v1%3A0/converse-stream", "aws:us.nova-v1:0"),
        ("https://aws.example/model/arn%3Aaws%3Aprofile%2Fp/invoke", "aws:arn:aws:profile/p"),
        ("https://aws.example/openai/v1/chat/completions", "aws:m"),
        ("https://aws.example/model/nova/count-tokens", None),
        ("https://aws.example/model/amazon.nova-canvas-v1%3A0/invoke", "unpriced_endpoint"),
        ("https://aws.example/async-invoke", "unpriced_endpoint"),
        ("https://bedrock.example/model/claude/invoke-with-response-stream", "unknown_provider"),
        ("https://api.openai.com/v1/completions", "unpriced_endpoint"),
        ("https://api.openai.com/v1/responses/compact", "openai:m"),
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


@pytest.mark.parametrize(
    ("url", "headers", "is_gap"),
    [
        ("https://bedrock-runtime.eu-west-1.amazonaws.com/model/nova/invoke", {}, True),
        ("https://bedrock-agent-runtime.eu-west-1.amazonaws.com/retrieveAndGenerate", {}, True),
        ("https://europe-west4-aiplatform.googleapis.com/v1/publishers/google/models/e:predict", {}, True),
        ("https://proxy.example/model/nova/converse", {}, True),
        (
            "https://proxy.example/model/nova/invoke",
            {"authorization": "AWS4-x k/d/r/bedrock/aws4_request"},
            True,
        ),
        ("https://proxy.example/v1/models/e:predict", {"user-agent": "google-genai-sdk/2"}, True),
        ("https://proxy.example/v1/messages", {"user-agent": "litellm/1"}, True),
        ("https://proxy.example/model/nova/invoke", {"user-agent": "Boto3/1 Botocore/1"}, True),
        ("https://aiplatform.googleapis.com/v1/reasoningEngines/1/sessions", {}, False),
        ("https://bedrock-agent-runtime.eu-west-1.amazonaws.com/sessions/1/invocations/", {}, False),
        ("https://bedrock-logs.s3.amazonaws.com/messages", {"user-agent": "Boto3/1 Botocore/1"}, False),
        ("https://langserve.example/model/chain/invoke", {}, False),
        ("https://tensorflow.example/v1/models/e:predict", {}, False),
        ("https://lambda.eu-west-1.amazonaws.com/2015-03-31/functions/f/invocations", {}, False),
    ],
)
def test_a_cloud_that_is_not_configured_is_a_gap_and_a_service_with_a_like_path_is_not(url, headers, is_gap):
    request = httpx2.Request("POST", url, json={"model": "m"}, headers=headers)

    assert PAID_PATH.search(request.url.path)
    assert recognise(Settings.load(env={}), request) == ("unknown_provider" if is_gap else None)
