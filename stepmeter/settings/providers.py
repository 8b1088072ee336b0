"""The settings of providers and their models."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, PrivateAttr, SecretStr, model_validator

from stepmeter.core.requests import Api
from stepmeter.settings.fields import Credits, HttpUrl, Name, Positive, Section, Usd, folded

DEFAULT_PROVIDERS = {
    "openai": {"api": "responses", "base_url": "https://api.openai.com/v1", "api_key_env": "OPENAI_API_KEY"},
    "anthropic": {
        "api": "messages",
        "base_url": "https://api.anthropic.com",
        "api_key_env": "ANTHROPIC_API_KEY",
    },
}


_Variable = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
_Header = Annotated[str, Field(pattern=r"^[a-z0-9_-]+$"), BeforeValidator(folded)]
_KEY_HEADERS = {"authorization", "api-key", "x-api-key", "x-goog-api-key"}


class Provider(Section):
    api: Annotated[Api, BeforeValidator(folded)] = "chat_completions"
    base_url: HttpUrl
    api_key_env: _Variable | None = None
    """None for a host that takes no key, such as a local Ollama."""
    platform_models: list[str] = ["*"]
    """Patterns of the models that may run on the platform's key."""
    price_list: str | None = None
    """This provider's id in genai-prices, where it is not the provider's name."""
    max_tokens_field: Literal["max_tokens", "max_completion_tokens"] | None = None
    """For Chat Completions. Defaults to `max_completion_tokens` for OpenAI's models, else `max_tokens`."""
    platform_credential: Annotated[Literal["entra", "google", "aws"] | None, BeforeValidator(folded)] = None
    """In place of `api_key_env`: the cloud identity of the worker's process."""
    auth_header: _Header = "authorization"
    """Where a key goes. Only `authorization` gets "Bearer " before it."""
    headers: dict[_Header, Annotated[str, Field(pattern=r"^[ -~]*$")]] = {}
    query: dict[str, str] = {}
    headers_env: dict[_Header, _Variable] = {}
    query_env: dict[str, _Variable] = {}
    structured_output: Annotated[Literal["schema", "prompt"] | None, BeforeValidator(folded)] = None
    """Defaults to `prompt` for DeepSeek, else `schema`."""
    max_embedding_texts: Positive | None = None
    """Defaults to 100 for Gemini, else 2,048."""
    _secrets: dict[str, SecretStr] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _has_one_credential(self) -> Self:
        if self.platform_credential and self.api_key_env:
            raise ValueError("should have `api_key_env` or `platform_credential`, not both")
        if names := self.headers.keys() & {*_KEY_HEADERS, self.auth_header}:
            raise ValueError(f"should get `{min(names)}` from `api_key_env` and `auth_header`, not `headers`")
        return self

    def with_secrets(self, env: Mapping[str, str]) -> Self:
        """A copy that holds the values of the variables in `headers_env` and `query_env`."""
        copy, names = self.model_copy(), (*self.headers_env.values(), *self.query_env.values())
        copy._secrets = {name: SecretStr(env[name].strip()) for name in names if name in env}
        return copy

    @property
    def secrets(self) -> dict[str, str]:
        return {name: value.get_secret_value() for name, value in self._secrets.items()}

    def is_on(self, provider: str, *hosts: str) -> bool:
        """Whether the provider's name, price list or host name mentions one of these."""
        names = f"{provider} {self.price_list} {urlsplit(self.base_url).hostname}"
        return any(host in names for host in hosts)


class Model(Section):
    type: Name | None = None
    credits: Credits | None = None
    per: Positive | None = None
    """How many units `credits` pays for, such as 1,000 characters."""
    input_usd_per_million: Usd | None = None
    output_usd_per_million: Usd | None = None
    cache_read_usd_per_million: Usd | None = None
    cache_write_usd_per_million: Usd | None = None
    dimensions: Positive | None = None

    @model_validator(mode="after")
    def _per_has_credits(self) -> Self:
        if self.per is not None and self.credits is None:
            raise ValueError("should have `credits` beside `per`, which says how many units they pay for")
        return self
