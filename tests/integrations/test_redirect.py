"""The fixture `stand_in_sdks`. tests/frameworks has the same tests for the SDKs that only it installs."""

import os
from functools import partial

import anthropic
import boto3
import httpx2
import openai
import pytest

from stepmeter import Settings, bill_to
from stepmeter.testing.redirect import redirected
from tests.integrations import developer
from tests.integrations.clouds import CLAUDE_ON_BEDROCK, CONVERSATION
from tests.integrations.developer import REAL_KEY, assert_redirected

real = developer.real
HELLO = [{"role": "user", "content": "Hello"}]


def chat(client):
    return client.chat.completions.create(model="gpt-4o", messages=HELLO).choices[0].message.content


def claude(client):
    return client.messages.create(model=CLAUDE_ON_BEDROCK, max_tokens=9, messages=HELLO).content[0].text


def converse(client):
    return client.converse(**CONVERSATION)["output"]["message"]["content"][0]["text"]


def bedrock(**options):
    return boto3.Session().client("bedrock-runtime", region_name="us-east-1", **options)


SDKS = {
    "openai": (openai.OpenAI, chat),
    "azure": (lambda: openai.AzureOpenAI(api_version="2025-04-01-preview"), chat),
    "anthropic": (anthropic.Anthropic, claude),
    "anthropic on bedrock": (lambda: anthropic.AnthropicBedrock(aws_region="us-east-1"), claude),
    "anthropic on vertex": (lambda: anthropic.AnthropicVertex(region="global", project_id="p"), claude),
    "boto3": (bedrock, converse),
}
# The lowest versions of the SDKs that Stepmeter supports may lack these clients.
NEWER = {
    "AnthropicFoundry": (anthropic, {}, claude),
    "AnthropicAWS": (anthropic, {"workspace_id": "w"}, claude),
    "AnthropicBedrockMantle": (anthropic, {"aws_region": "us-east-1"}, claude),
    "AnthropicGoogleCloud": (anthropic, {}, claude),
    "BedrockOpenAI": (openai, {"aws_region": "us-east-1"}, chat),
}
SDKS |= {
    name: (partial(getattr(sdk, name), **options), ask)
    for name, (sdk, options, ask) in NEWER.items()
    if hasattr(sdk, name)
}


@pytest.mark.parametrize("is_early", [False, True], ids=["made in the test", "made at import time"])
@pytest.mark.parametrize("sdk", SDKS)
def test_a_client_reaches_the_stand_in_without_the_developers_key(sdk, is_early, real, request):
    make, ask = SDKS[sdk]
    early = make() if is_early else None
    stand_in = request.getfixturevalue("stand_in_sdks")
    stand_in.script("Redirected.")

    client = early or make()
    assert ask(client) == "Redirected."

    client.close()
    assert_redirected(real, stand_in)
    assert REAL_KEY not in os.environ.values()
    # A child process has only the variables. The general address of AWS gives way to that of Bedrock.
    assert [name for name, value in os.environ.items() if real.url in value] == ["AWS_ENDPOINT_URL"]


@pytest.mark.parametrize(("has_openai_key", "path"), [(True, "/v1/"), (False, "/openai/deployments/gpt-4o/")])
def test_the_functions_of_the_openai_module_keep_to_openai_or_to_azure(
    has_openai_key, path, real, request, monkeypatch
):
    for name in ("_client", "http_client", "api_type", "azure_endpoint"):
        monkeypatch.setattr(openai, name, None)
    monkeypatch.setattr(openai, "api_version", "2025-04-01-preview")
    if not has_openai_key:
        monkeypatch.delenv("OPENAI_API_KEY")
    stand_in = request.getfixturevalue("stand_in_sdks")

    chat(openai)

    openai._client.close()
    assert_redirected(real, stand_in)
    assert stand_in.requests[0].path == f"{path}chat/completions"


@pytest.mark.parametrize(
    ("path", "headers"),
    [
        ("/api/v1/chat/completions", {}),
        ("/v1/projects/p/locations/global/endpoints/openapi/chat/completions", {}),
        ("/v1/projects/p/locations/global/publishers/openai/v1/responses", {}),
        ("/v1/embeddings", {}),
        ("/v1/messages", {"anthropic-version": "2023-06-01"}),
    ],
)
def test_a_hand_written_request_to_a_model_is_redirected(path, headers, real, stand_in_sdks):
    asked = {"model": "m", "messages": HELLO, "input": "Hello"}

    httpx2.post(real.url + path, json=asked, headers=headers | {"api-key": REAL_KEY}).raise_for_status()

    assert_redirected(real, stand_in_sdks)


def test_other_requests_are_left_alone_and_all_is_put_back_afterwards(real, stand_in):
    before = dict(os.environ)
    with openai.OpenAI() as client:
        with redirected(stand_in):
            httpx2.post(f"{real.url}/v1/messages", json={"model": "not from an SDK", "messages": HELLO})
        chat(client)

    assert [(each.model, each.key) for each in real.requests] == [
        ("not from an SDK", None),
        ("gpt-4o", REAL_KEY),
    ]
    assert (stand_in.requests, dict(os.environ)) == ([], before)


@pytest.fixture
def stepmeter_settings(stepmeter_env, real):
    """As an application's own settings would be, with each provider at its real address."""
    providers = {
        "bedrock": {"api": "converse", "base_url": real.url},
        "router": {"base_url": f"{real.url}/api/v1", "api_key_env": "ROUTER_API_KEY"},
    }
    env = stepmeter_env | {"ROUTER_API_KEY": REAL_KEY}
    return Settings.load(env=env, providers=providers, meter_sdk_calls=True, sweep_interval_seconds=0)


async def test_redirected_calls_are_metered_under_the_providers_of_the_settings(
    real, meter, stand_in_sdks, books
):
    with bill_to("acme"), openai.OpenAI(base_url=f"{real.url}/api/v1", api_key=REAL_KEY) as router:
        chat(router)
        converse(bedrock(endpoint_url=real.url))

    assert sorted(entry["provider"] for entry in books.journal()) == ["bedrock", "router"]
    assert meter.settings.secrets.platform_keys["router"].get_secret_value() != REAL_KEY
    assert_redirected(real, stand_in_sdks, calls=2)
