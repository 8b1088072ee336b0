"""Each cloud gets what its own SDK client would send. Every address here is on loopback."""

import json
import logging
import re
import socket
import sys
import time
import tomllib
from contextlib import aclosing
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import parse_qs

import anthropic
import openai
import pytest

from stepmeter.core.errors import ConfigurationError, ProviderError
from stepmeter.core.messages import Message
from stepmeter.core.requests import ChatRequest, Usage
from stepmeter.providers import clients
from stepmeter.providers.gateway import Gateway
from stepmeter.providers.prices import estimate_cost
from stepmeter.providers.target import Measurement, Target
from stepmeter.settings import Settings
from stepmeter.testing.http_server import HttpServer
from tests.providers.host import KEY

PAGE = (Path(__file__).parents[2] / "docs/reference/provider-reference.md").read_text()
DOCUMENTED = tomllib.loads(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
ANY_ANSWER = {"content": [], "output": [], "choices": [{"finish_reason": "stop"}]}
PLACE = "/v1/projects/PROJECT/locations/global"


class Cloud:
    """Answers any path, and hands out tokens that expire at once."""

    def __init__(self, gateway):
        self.gateway, self.calls, self.tokens = gateway, [], 0
        self.reply, self.token_status = lambda exchange: (200, ANY_ANSWER), 200
        self.server = HttpServer(self._handle)
        self.url = self.server.url

    async def _handle(self, exchange):
        if exchange.path == "/token":
            self.tokens += 1
            token = {"access_token": f"token-{self.tokens}", "expires_in": 1, "resource": "any"}
            status, body = self.token_status, token | {"expires_on": int(time.time()) + 1}
            body = body if status == 200 else {"error": "invalid_grant", "error_description": "hunter2"}
        else:
            self.calls.append(exchange)
            status, body = self.reply(exchange)
        exchange.reply(status, {"content-type": "application/json"}, json.dumps(body).encode())

    def target(self, name, *, key=KEY, provider_type="SYSTEM", env=None, path=None, **changes):
        """The provider as the manual writes it, moved to this server."""
        written = DOCUMENTED["providers"][name] | changes
        path = path or re.sub("^https?://[^/]+", "", written["base_url"])
        config = Settings.load(
            env=env or {}, providers={name: written | {"base_url": self.url + path}}
        ).provider(name)
        key = None if config.platform_credential and provider_type == "SYSTEM" else key
        return Target(name, config, "some-model", provider_type, key, 30)

    async def call(self, target, on_text=None):
        await self.gateway.chat(target, ChatRequest([Message("user", "Hi")]), on_text)
        return self.calls[-1]

    async def matches(self, target, client, on_text=None):
        """Whether the SDK's client, given the same fields, sends the same request."""
        ours = await self.call(target, on_text)
        fields = json.loads(ours.body) | {"model": target.model}
        fields.pop("anthropic_version", None)
        async with client:
            api = (
                client.chat.completions
                if target.config.api == "chat_completions"
                else getattr(client, target.config.api)
            )
            await api.with_raw_response.create(**fields)
        assert essentials(ours) == essentials(self.calls[-1])
        return ours


def essentials(call):
    key = call.headers.get("authorization") or call.headers.get("x-api-key") or call.headers.get("api-key")
    scheme = re.sub(r"(?<=token-)\d+|/\d{8}/|, SignedHeaders.*", "", key)
    return call.path, call.query, scheme, call.headers.get("anthropic-version"), json.loads(call.body)


@pytest.fixture
async def cloud(monkeypatch, tmp_path):
    resolve = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        assert host in ("127.0.0.1", b"127.0.0.1"), host
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    async with aclosing(Gateway()) as gateway:
        cloud = Cloud(gateway)
        for name, value in {
            "no_proxy": "*",
            "AWS_ACCESS_KEY_ID": "AKIDTEST",
            "AWS_SECRET_ACCESS_KEY": "test-secret",
            "AWS_SESSION_TOKEN": "test-session",
            "AWS_REGION": "us-east-1",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(tmp_path / "none"),
            "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
            "AZURE_TOKEN_CREDENTIALS": "ManagedIdentityCredential",
            "IDENTITY_ENDPOINT": f"{cloud.url}/token",
            "IDENTITY_HEADER": "test",
        }.items():
            monkeypatch.setenv(name, value)
        yield cloud
    clients._entra.cache_clear()
    cloud.server.close()


@pytest.fixture
def google(cloud, monkeypatch):
    credentials = pytest.importorskip("google.oauth2.credentials").Credentials

    def default(**options):
        return credentials(None, "refresh", None, f"{cloud.url}/token", "id", "secret"), "PROJECT"

    monkeypatch.setattr("google.auth.default", default)


@pytest.mark.parametrize("name", ["azure", "gemini", "openrouter", "ollama"])
async def test_an_openai_style_host(cloud, name):
    target = cloud.target(name)
    await cloud.matches(target, openai.AsyncOpenAI(base_url=target.config.base_url, api_key=KEY))


@pytest.mark.parametrize(
    "written",
    [
        {"path": "/openai/deployments/some-model/?api-version=1"},
        {"path": "/openai/deployments/some-model", "query": {"api-version": "1"}},
    ],
)
async def test_azures_older_api(cloud, written):
    target = cloud.target("azure", api="chat_completions", auth_header="API-Key", **written)
    sent = await cloud.call(target)
    async with openai.AsyncAzureOpenAI(azure_endpoint=cloud.url, api_version="1", api_key=KEY) as client:
        await client.chat.completions.create(**json.loads(sent.body))
    theirs = cloud.calls[-1]
    assert (sent.path, sent.query, sent.headers["api-key"]) == (
        theirs.path,
        theirs.query,
        theirs.headers["api-key"],
    )
    assert "authorization" not in sent.headers


async def test_claude_on_foundry(cloud):
    target = cloud.target("foundry")
    await cloud.matches(target, anthropic.AsyncAnthropicFoundry(base_url=target.config.base_url, api_key=KEY))


@pytest.mark.parametrize("name", ["azure", "foundry"])
async def test_an_entra_token_is_refreshed(cloud, name):
    pytest.importorskip("azure.identity")
    written = {"api_key_env": None, "platform_credential": "entra"}
    target = cloud.target(name, **written)
    first, second = await cloud.call(target), await cloud.call(target)
    assert [call.headers["authorization"] for call in (first, second)] == ["Bearer token-1", "Bearer token-2"]


async def test_claude_on_bedrock(cloud):
    pytest.importorskip("boto3")
    target = cloud.target("bedrock")
    sent = await cloud.matches(target, anthropic.AsyncAnthropicBedrockMantle(base_url=target.config.base_url))
    assert "/us-east-1/bedrock-mantle/aws4_request" in sent.headers["authorization"]


async def test_openai_on_bedrock(cloud):
    pytest.importorskip("boto3")
    bedrock = pytest.importorskip("openai.providers.bedrock").bedrock
    target = cloud.target("bedrock", api="responses", path="/openai/v1")
    sent = await cloud.matches(target, openai.AsyncOpenAI(provider=bedrock(base_url=target.config.base_url)))
    assert sent.headers["x-amz-security-token"] == "test-session"


@pytest.mark.parametrize("on_text", [None, print], ids=["whole", "streamed"])
async def test_claude_on_vertex(cloud, google, on_text):
    client = anthropic.AsyncAnthropicVertex(base_url=f"{cloud.url}/v1", project_id="PROJECT", region="global")
    target = cloud.target("vertex")
    first = await cloud.matches(target, client, on_text)
    assert (
        first.path
        == f"{PLACE}/publishers/anthropic/models/some-model:{'streamR' if on_text else 'r'}awPredict"
    )
    assert (await cloud.call(target)).headers["authorization"] != first.headers["authorization"]


async def test_openai_on_vertex(cloud, google):
    vertex = pytest.importorskip("openai.providers.vertex").vertex
    target = cloud.target("vertex", api="responses", path=f"{PLACE}/publishers/openai/v1")
    first = await cloud.matches(target, openai.AsyncOpenAI(provider=vertex(base_url=target.config.base_url)))
    assert (await cloud.call(target)).headers["authorization"] != first.headers["authorization"]


@pytest.mark.parametrize("name", ["bedrock", "vertex"])
async def test_a_customers_call_never_uses_the_platforms_identity(cloud, google, name):
    sent = await cloud.call(cloud.target(name, provider_type="CUSTOM"))
    assert (sent.headers["authorization"], cloud.tokens) == (f"Bearer {KEY}", 0)
    assert "x-amz-security-token" not in sent.headers


async def test_a_refused_identity_is_named_without_the_librarys_words(cloud, google):
    cloud.token_status = 400
    with pytest.raises(ProviderError, match="cloud identity") as caught:
        await cloud.call(cloud.target("vertex"))
    assert (caught.value.kind, "hunter2" in str(caught.value), cloud.calls) == ("auth", False, [])


async def test_an_echoed_token_is_redacted(cloud, google):
    cloud.reply = lambda exchange: (401, {"message": f"Expired: {exchange.headers['authorization']}"})
    with pytest.raises(ProviderError, match=r"Expired: Bearer \[redacted\]"):
        await cloud.call(cloud.target("vertex"))


async def test_a_missing_extra_is_named(cloud, monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(ConfigurationError, match=r"stepmeter\[bedrock\]"):
        await cloud.call(cloud.target("bedrock"))


ADDITIONS = {
    "headers": {"X-Title": "Shop", "anthropic-workspace-id": "ours"},
    "headers_env": {"X-Gateway": "GATEWAY_TOKEN"},
    "query": {"tier": "a b"},
    "query_env": {"code": "GATEWAY_CODE"},
    "env": {"GATEWAY_TOKEN": "wq83-zzk1", "GATEWAY_CODE": "pv07/mm4=="},
}


@pytest.mark.parametrize("name", ["azure", "foundry"])
async def test_secret_headers_and_query_go_only_with_the_platforms_calls(cloud, name):
    ours = await cloud.call(cloud.target(name, **ADDITIONS))
    theirs = await cloud.call(cloud.target(name, provider_type="CUSTOM", **ADDITIONS))
    names = ("x-title", "anthropic-workspace-id", "x-gateway")
    assert [ours.headers.get(name) for name in names] == ["Shop", "ours", "wq83-zzk1"]
    assert [theirs.headers.get(name) for name in names] == ["Shop", None, None]
    assert (parse_qs(ours.query), parse_qs(theirs.query)) == (
        {"tier": ["a b"], "code": ["pv07/mm4=="]},
        {"tier": ["a b"]},
    )


@pytest.mark.parametrize("name", ["azure", "foundry"])
async def test_no_secret_reaches_an_error_or_a_log(cloud, caplog, name):
    for logger in ("openai", "anthropic", "httpx2", "httpcore2"):
        caplog.set_level(logging.DEBUG, logger)
    cloud.reply = lambda exchange: (400, {"message": f"No: {exchange.query} {exchange.headers}"})
    target = cloud.target(name, auth_header="x-own-key", **ADDITIONS)
    with pytest.raises(ProviderError, match="tier") as caught:
        await cloud.call(target)
    assert "HTTP Request" in caplog.text
    assert not re.search(
        f"wq83|pv07|{KEY[-8:]}", f"{caught.value} {caplog.text} {target} {target.config.model_dump()}"
    )


async def test_a_missing_secret_names_its_variable(cloud):
    with pytest.raises(ConfigurationError, match="GATEWAY_TOKEN"):
        await cloud.call(cloud.target("azure", **ADDITIONS | {"env": {}}))


@pytest.mark.parametrize(
    "written",
    [
        {"platform_credential": "entra"},
        {"headers": {"Authorization": "hunter2"}},
        {"headers": {"a": "hunter2\nb"}},
    ],
)
async def test_a_second_credential_or_a_broken_header_is_refused_at_start(cloud, written):
    with pytest.raises(ConfigurationError, match=r"providers\.azure") as caught:
        cloud.target("azure", **written)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("models", "chat", "verdict"),
    [
        ("guarded", "open", True),
        ("open", "guarded", True),
        ("absent", "guarded", True),
        ("open", "open", False),
    ],
)
async def test_a_key_is_checked_only_where_a_wrong_one_is_refused(cloud, models, chat, verdict):
    def reply(exchange):
        access = models if exchange.method == "GET" else chat
        if access == "guarded" and exchange.headers.get("authorization") != f"Bearer {KEY}":
            return 401, {}
        return 404 if access == "absent" else 200 if exchange.method == "GET" else 400, {}

    cloud.reply = reply
    assert await cloud.gateway.check_key(cloud.target("openrouter")) is verdict
    if verdict:
        with pytest.raises(ProviderError, match="rejected"):
            await cloud.gateway.check_key(cloud.target("openrouter", key="wrong"))
    assert {call.body for call in cloud.calls} <= {b"", b"{}"}


@pytest.mark.parametrize(
    "model",
    [
        "azure:gpt-6-luna",
        "foundry:claude-haiku-5-5",
        "bedrock:anthropic.claude-haiku-5-5",
        "bedrock:openai.gpt-oss-120b",
        "vertex:claude-haiku-4-5@20251001",
        "vertex:google/gemini-3.8-flash",
        "gemini:models/gemini-3.8-flash",
        "openrouter:openai/gpt-6-luna",
        "ollama:qwen3",
    ],
)
def test_each_documented_host_has_prices(model):
    at = datetime(2026, 12, 21, tzinfo=UTC)
    cost = estimate_cost(Settings(**DOCUMENTED), *model.split(":"), Measurement(Usage(1000, 100)), at)
    assert cost == 0 if model.startswith("ollama") else 0 < cost < 0.01
