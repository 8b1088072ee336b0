"""Sends the calls of every model SDK to the stand-in, for the fixture `stand_in_sdks`.

Environment variables move the clients that a test makes. A client that was made earlier, or with an address
of its own, has each request readdressed as it is sent, which is before Stepmeter meters it.
"""

import os
import re
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any
from urllib.parse import urlsplit

import httpx2
import pytest
from pydantic import SecretStr

from stepmeter.integrations.endpoints import is_for_a_cloud
from stepmeter.integrations.late_imports import ImportWatcher
from stepmeter.settings import Settings
from stepmeter.testing.provider import KEY_HEADERS, StandInProvider

_KEY = "sk-standin-redirected-5Fc1Ny8Ks2Dw"
_PROJECT = "stand-in"
_TELLING_HEADERS = ("x-stainless-lang", "anthropic-version", "user-agent", "authorization")
"""These tell which SDK has made a request, or which API it is for."""
_OPENAI_PATH = re.compile("(?:/chat/completions|/v1/embeddings|/v1/responses)$")
"""Other SDKs and hand-written requests use these at every host that is compatible with OpenAI."""

# For each variable that holds an address, the path that its SDK expects after the host.
_ADDRESSES = {
    "AZURE_OPENAI_ENDPOINT": "",
    "ANTHROPIC_BEDROCK_BASE_URL": "",
    "ANTHROPIC_BEDROCK_MANTLE_BASE_URL": "/anthropic",
    "ANTHROPIC_AWS_BASE_URL": "",
    "ANTHROPIC_FOUNDRY_BASE_URL": "/anthropic",
    "ANTHROPIC_GOOGLE_CLOUD_BASE_URL": "",
    "ANTHROPIC_VERTEX_BASE_URL": "/v1",
    "GOOGLE_GEMINI_BASE_URL": "",
    "GOOGLE_VERTEX_BASE_URL": "",
    "AWS_ENDPOINT_URL_BEDROCK_RUNTIME": "",
    "AWS_BEDROCK_BASE_URL": "/openai/v1",
    # The rest are litellm's.
    "OPENAI_API_BASE": "/v1",
    "ANTHROPIC_API_BASE": "",
    "AZURE_API_BASE": "",
    "GEMINI_API_BASE": "/v1beta",
    "AWS_BEDROCK_RUNTIME_ENDPOINT": "",
}
_KEYS = (
    *("AZURE_OPENAI_API_KEY", "AZURE_API_KEY", "ANTHROPIC_FOUNDRY_API_KEY", "ANTHROPIC_AWS_API_KEY"),
    *("GEMINI_API_KEY", "GOOGLE_API_KEY", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
)
# An SDK would send these credentials beside the keys above, or in place of them.
_OTHER_CREDENTIALS = (
    *("OPENAI_ADMIN_KEY", "OPENAI_CUSTOM_HEADERS", "AZURE_OPENAI_AD_TOKEN", "AZURE_AD_TOKEN"),
    *("ANTHROPIC_AUTH_TOKEN", "ANTHROPIC_CUSTOM_HEADERS"),
    *("AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN", "AWS_BEARER_TOKEN_BEDROCK"),
    *("GOOGLE_APPLICATION_CREDENTIALS", "VERTEXAI_CREDENTIALS", "VERTEX_CREDENTIALS"),
)


@contextmanager
def redirected(stand_in: StandInProvider) -> Iterator[None]:
    """No library is imported for this. Each is patched now if it is loaded, or else when it is."""
    with pytest.MonkeyPatch.context() as patch:
        uses_azure = "AZURE_OPENAI_ENDPOINT" in os.environ and "OPENAI_API_KEY" not in os.environ
        addresses = {name: stand_in.url + path for name, path in _ADDRESSES.items()}
        for name, value in (stand_in.env | addresses | dict.fromkeys(_KEYS, _KEY)).items():
            patch.setenv(name, value)
        for name in _OTHER_CREDENTIALS:
            patch.delenv(name, raising=False)
        readdress = partial(_readdress, stand_in.url)
        watcher = ImportWatcher(
            {
                "httpx2": partial(_patch_httpx, patch, readdress),
                "httpx": partial(_patch_httpx, patch, readdress),
                "aiohttp.client": partial(_patch_aiohttp, patch, readdress),
                "botocore.endpoint": partial(_patch_botocore, patch, readdress),
                "openai": partial(_choose_openai_or_azure, patch, uses_azure),
                "google.auth": partial(_patch_google_sign_in, patch),
            }
        )
        try:
            watcher.start()
            yield
        finally:
            watcher.stop()


def with_providers_at(stand_in: StandInProvider, settings: Settings) -> Settings:
    """Moves every provider to the stand-in, so that the redirected calls are still metered."""
    providers, keys = dict(settings.providers), dict(settings.secrets.platform_keys)
    for name, provider in settings.providers.items():
        if (address := _moved(provider.base_url, stand_in.url)) != provider.base_url:
            changes = {"base_url": address, "platform_credential": None}
            providers[name] = provider.model_copy(update=changes)
            if provider.api_key_env or provider.platform_credential:
                keys[name] = SecretStr(_KEY)
    secrets = settings.secrets.model_copy(update={"platform_keys": keys})
    return settings.model_copy(update={"providers": providers, "secrets": secrets})


def _moved(url: str, stand_in_url: str) -> str:
    return urlsplit(url)._replace(scheme="http", netloc=urlsplit(stand_in_url).netloc).geturl()


def _readdress(stand_in_url: str, url: str, headers: MutableMapping[str, Any]) -> str:
    """Returns where a request is to go. If it was on its way to a provider, its key is replaced too."""
    telling = {name: value for name, value in headers.items() if name.lower() in _TELLING_HEADERS}
    request = httpx2.Request("POST", url, headers=telling)
    is_for_a_model = (
        "x-stainless-lang" in request.headers  # OpenAI's and Anthropic's SDKs send this to any host.
        or "anthropic-version" in request.headers
        or _OPENAI_PATH.search(request.url.path)
        or request.url.host in ("api.openai.com", "api.anthropic.com")
        or is_for_a_cloud(request)
    )
    if not is_for_a_model or url == _moved(url, stand_in_url):
        return url
    for name in list(headers):
        if name.lower() in KEY_HEADERS:
            headers[name] = f"Bearer {_KEY}" if name.lower() == "authorization" else _KEY
        elif name.lower() == "x-amz-security-token":
            del headers[name]
    if "key" in request.url.params:  # Gemini also takes its key in the query.
        url = str(request.url.copy_set_param("key", _KEY))
    return _moved(url, stand_in_url)


_Readdress = Callable[[str, MutableMapping[str, Any]], str]


def _patch_httpx(patch: pytest.MonkeyPatch, readdress: _Readdress, library: ModuleType) -> None:
    def sending(original: Callable[..., Any]) -> Callable[..., Any]:
        def send(client: Any, request: Any, **options: Any) -> Any:
            request.url = library.URL(readdress(str(request.url), request.headers))
            return original(client, request, **options)

        return send

    for client in (library.Client, library.AsyncClient):
        patch.setattr(client, "send", sending(client.send))


def _patch_aiohttp(patch: pytest.MonkeyPatch, readdress: _Readdress, module: ModuleType) -> None:
    """google-genai makes its async calls with aiohttp if that is installed."""
    original = module.ClientSession.request

    def request(session: Any, method: str, url: Any, **options: Any) -> Any:
        headers = dict(options.get("headers") or {})
        if (address := readdress(str(url), headers)) != str(url):
            url, options = address, options | {"headers": headers}
        return original(session, method, url, **options)

    patch.setattr(module.ClientSession, "request", request)


def _patch_botocore(patch: pytest.MonkeyPatch, readdress: _Readdress, module: ModuleType) -> None:
    """aiobotocore inherits this method."""
    original = module.Endpoint.prepare_request

    def prepare_request(endpoint: Any, request: Any) -> Any:
        prepared = original(endpoint, request)
        prepared.url = readdress(prepared.url, prepared.headers)
        return prepared

    patch.setattr(module.Endpoint, "prepare_request", prepare_request)


def _choose_openai_or_azure(patch: pytest.MonkeyPatch, uses_azure: bool, module: ModuleType) -> None:
    """`openai.chat` and the like go by which of the two has a key, and refuse to now that both have one."""
    if module.api_type is None:
        patch.setattr(module, "api_type", "azure" if uses_azure or module.azure_endpoint else "openai")


def _patch_google_sign_in(patch: pytest.MonkeyPatch, module: ModuleType) -> None:
    """Vertex's clients would otherwise ask Google for a token, with the developer's own sign-in."""

    def default(*args: Any, **kwargs: Any) -> tuple[Any, str]:
        credentials = import_module("google.oauth2.credentials").Credentials(_KEY)
        credentials.refresh = lambda request: None
        return credentials, _PROJECT

    patch.setattr(module, "default", default)
