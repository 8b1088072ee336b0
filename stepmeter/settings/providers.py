"""The settings of providers and their models."""

from typing import Annotated, Literal

from pydantic import (
    BeforeValidator,
    Field,
)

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


class Provider(Section):
    api: Annotated[Api, BeforeValidator(folded)] = "chat_completions"
    base_url: HttpUrl
    api_key_env: Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")] | None = None
    """None for a host that takes no key, such as a local Ollama."""
    platform_models: list[str] = ["*"]
    """Patterns of the models that may run on the platform's key."""
    price_list: str | None = None
    """This provider's id in genai-prices, where it is not the provider's name."""
    max_tokens_field: Literal["max_tokens", "max_completion_tokens"] | None = None
    """For Chat Completions. Defaults to `max_completion_tokens` for `openai`, else `max_tokens`."""


class Model(Section):
    type: Name | None = None
    credits: Credits | None = None
    input_usd_per_million: Usd | None = None
    output_usd_per_million: Usd | None = None
    dimensions: Positive | None = None
