"""Builds the SDK client that speaks to a host. It holds no key, but may hold the worker's cloud identity."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from functools import cache
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit

import anthropic
import httpx2
import openai

from stepmeter.core import patches
from stepmeter.core.errors import ConfigurationError
from stepmeter.providers.target import Target

SdkClient = (
    openai.AsyncOpenAI
    | anthropic.AsyncAnthropic
    | anthropic.AsyncAnthropicVertex
    | anthropic.AsyncAnthropicBedrockMantle
)

_EXTRAS = {
    "entra": ("azure", "azure.identity"),
    "google": ("vertex", "google.auth"),
    "aws": ("bedrock", "boto3"),
}
_VERTEX = re.compile(r"(.*)/projects/([^/]+)/locations/([^/]+)/publishers/anthropic")
_AWS_REGION = re.compile(r"\.([a-z]{2,4}(?:-[a-z]+)+-\d+)\.")


def root_url(target: Target) -> str:
    return urlsplit(target.config.base_url)._replace(query="", fragment="").geturl().rstrip("/")


def is_claude_on_vertex(target: Target) -> bool:
    return target.config.api == "messages" and bool(_VERTEX.fullmatch(root_url(target)))


def sdk_client(target: Target, http: httpx2.AsyncClient) -> SdkClient:
    if target.cloud_identity:
        extra, module = _EXTRAS[target.cloud_identity]
        try:
            import_module(module)
        except ImportError:
            raise ConfigurationError(
                f'platform_credential = "{target.cloud_identity}" needs `pip install "stepmeter[{extra}]"`.'
            ) from None
    build = _anthropic if target.config.api == "messages" else _openai
    client = build(target, root_url(target), {"http_client": http, "max_retries": 0})
    # These come from *_CUSTOM_HEADERS. The public `omit` would also drop the SDK's own of those names.
    setattr(client, patches.OPENAI_HEADERS.name, {})  # Both SDKs have this name.
    return client


def _openai(target: Target, url: str, shared: dict[str, Any]) -> SdkClient:
    # Older versions of the SDK lack these two providers.
    if target.cloud_identity == "google":
        vertex = import_module("openai.providers.vertex").vertex
        return openai.AsyncOpenAI(provider=vertex(base_url=url), **shared)
    if target.cloud_identity == "aws":
        bedrock = import_module("openai.providers.bedrock").bedrock
        return openai.AsyncOpenAI(provider=bedrock(base_url=url, region=_aws_region(url)), **shared)
    # Given no key at all, an SDK would look for one in the environment.
    key = _entra("https://cognitiveservices.azure.com/.default") if target.cloud_identity else "none"
    client = openai.AsyncOpenAI(api_key=key, base_url=url, **shared)
    client.admin_api_key = None
    return client


def _anthropic(target: Target, url: str, shared: dict[str, Any]) -> SdkClient:
    shared["open_telemetry"] = False
    if place := _VERTEX.fullmatch(url):
        token = None if target.cloud_identity == "google" else "none"
        return anthropic.AsyncAnthropicVertex(
            base_url=place[1], project_id=place[2], region=place[3], access_token=token, **shared
        )
    if target.cloud_identity == "aws":
        return anthropic.AsyncAnthropicBedrockMantle(base_url=url, aws_region=_aws_region(url), **shared)
    if target.cloud_identity == "entra":
        tokens = _entra("https://ai.azure.com/.default")
        return anthropic.AsyncAnthropicFoundry(base_url=url, azure_ad_token_provider=tokens, **shared)
    if target.cloud_identity:
        raise ConfigurationError(
            "For Claude on Vertex, end `base_url` in /projects/P/locations/L/publishers/anthropic."
        )
    return anthropic.AsyncAnthropic(api_key="none", base_url=url, **shared)


def _aws_region(url: str) -> str | None:
    """None leaves it to AWS's own settings."""
    found = _AWS_REGION.search(urlsplit(url).hostname or "")
    return found[1] if found else None


@cache
def _entra(scope: str) -> Callable[[], Awaitable[str]]:
    """The library keeps a token until it nears its end. Its blocking form serves every event loop."""
    identity = import_module("azure.identity")
    token = identity.get_bearer_token_provider(identity.DefaultAzureCredential(), scope)
    return lambda: asyncio.to_thread(token)
