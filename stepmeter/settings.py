"""Every setting, with its default. `stepmeter.settings_files` reads them from files and the environment."""

import re
from collections.abc import Mapping
from decimal import Decimal
from os import PathLike
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from stepmeter.calls import Api
from stepmeter.errors import InvalidRequest
from stepmeter.text import MAX_LABEL_CHARS, quoted

UNLIMITED = -1
MAX_CREDITS = 10**15

_DEFAULT_PLANS = {
    "trial": {"credits": 50},
    "free": {"credits": 100},
    "starter": {"credits": 1_000},
    "growth": {"credits": 5_000},
    "business": {"credits": 20_000},
    "enterprise": {"credits": 100_000},
}
_DEFAULT_PROVIDERS = {
    "openai": {"api": "responses", "base_url": "https://api.openai.com/v1", "api_key_env": "OPENAI_API_KEY"},
    "anthropic": {
        "api": "messages",
        "base_url": "https://api.anthropic.com",
        "api_key_env": "ANTHROPIC_API_KEY",
    },
}
_NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,62}")


def split_model(model: str) -> tuple[str, str]:
    """Splits "provider:model" at its first colon. The provider's case does not matter; the model's does."""
    provider, _, name = (part.strip() for part in str(model).partition(":"))
    if not (provider and name and len(model) <= MAX_LABEL_CHARS and (provider + name).isprintable()):
        raise InvalidRequest(
            f'The model {quoted(str(model))} is not of the form "provider:model", '
            'such as "openai:gpt-6-luna".'
        )
    return provider.lower(), name


def _model_id(model: str) -> str:
    try:
        return ":".join(split_model(model))
    except InvalidRequest:
        raise ValueError('should be of the form "provider:model"') from None


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _name(value: str) -> str:
    if not _NAME.fullmatch(value):
        raise ValueError("should be a short name of letters, digits, '-', '_' and '.'")
    return value


def _import_path(value: str) -> str:
    if not re.fullmatch(r"\w+(\.\w+)*:\w+", value):
        raise ValueError('should be of the form "module:attribute"')
    return value


def _http_url(value: str) -> str:
    try:
        parts = urlsplit(value)
        is_url = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:  # Its message would repeat a part of the value, which may be a password.
        is_url = False
    if not is_url:
        raise ValueError("should be an http:// or https:// URL")
    return value


Name = Annotated[str, BeforeValidator(_folded), AfterValidator(_name)]
ModelId = Annotated[str, AfterValidator(_model_id)]
HttpUrl = Annotated[str, AfterValidator(_http_url)]
Credits = Annotated[int, Field(ge=0, le=MAX_CREDITS), BeforeValidator(_not_bool)]
Positive = Annotated[int, Field(ge=1, le=MAX_CREDITS), BeforeValidator(_not_bool)]
Limit = Annotated[int, Field(ge=UNLIMITED, le=MAX_CREDITS), BeforeValidator(_not_bool)]
Seconds = Annotated[float, Field(gt=0, le=10**8), BeforeValidator(_not_bool)]
Usd = Annotated[Decimal, Field(ge=0)]


class _Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, str_strip_whitespace=True, hide_input_in_errors=True
    )


class Plan(_Section):
    credits: Limit
    stripe_prices: list[str] = []
    enforcement: Annotated[Literal["soft", "strict"] | None, BeforeValidator(_folded)] = None
    user_budget: Credits | None = None
    workflow_budget: Credits | None = None


class Provider(_Section):
    api: Annotated[Api, BeforeValidator(_folded)] = "chat_completions"
    base_url: HttpUrl
    api_key_env: Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")] | None = None
    """None for a host that takes no key, such as a local Ollama."""
    platform_models: list[str] = ["*"]
    """Patterns of the models that may run on the platform's key."""
    price_list: str | None = None
    """This provider's id in genai-prices, where it is not the provider's name."""
    max_tokens_field: Literal["max_tokens", "max_completion_tokens"] | None = None
    """For Chat Completions. Defaults to `max_completion_tokens` for `openai`, else `max_tokens`."""


class Model(_Section):
    type: Name | None = None
    credits: Credits | None = None
    input_usd_per_million: Usd | None = None
    output_usd_per_million: Usd | None = None
    dimensions: Positive | None = None


class Pricing(_Section):
    credits: Credits = 1
    model_types: dict[Name, Credits] = {}
    usd_per_credit: Annotated[Decimal, Field(gt=0)] | None = None
    unpriced_credits: Positive = 1


class Pack(_Section):
    credits: Positive
    expires_after_days: Annotated[int, Field(ge=1, le=36_500), BeforeValidator(_not_bool)] | None = None


class Alerts(_Section):
    thresholds: list[Annotated[int, Field(ge=1, le=1000), BeforeValidator(_not_bool)]] = [80, 100]
    webhook_url: HttpUrl | None = None
    workflow: str | None = None
    task_queue: str | None = None

    @model_validator(mode="after")
    def _workflow_has_a_queue(self) -> Self:
        if (self.workflow is None) != (self.task_queue is None):
            raise ValueError("should have both `workflow` and `task_queue`, or neither")
        return self

    @property
    def enabled(self) -> bool:
        return bool(self.webhook_url or self.workflow)


class Stripe(_Section):
    live_mode: bool | None = None
    """Which mode's events are ours. Defaults to the mode of `STRIPE_API_KEY`."""
    base_url: HttpUrl = "https://api.stripe.com"
    reconcile_interval_seconds: Annotated[float, Field(ge=0, le=10**8), BeforeValidator(_not_bool)] = 6 * 3600


class Secrets(_Section):
    """What comes from the environment, never from `stepmeter.toml`."""

    database_url: SecretStr | None = None
    encryption_keys: list[SecretStr] = []
    api_token: SecretStr | None = None
    alert_secret: SecretStr | None = None
    stripe_api_key: SecretStr | None = None
    stripe_webhook_secrets: list[SecretStr] = []
    platform_keys: dict[str, SecretStr] = {}
    """By provider name."""
    temporal: dict[str, SecretStr] = {}
    """The `TEMPORAL_*` variables."""


class Settings(_Section):
    """Stepmeter's settings. Build them with `Settings.load`."""

    enforcement: Annotated[Literal["soft", "strict", "off"], BeforeValidator(_folded)] = "soft"
    tracking: bool = True
    self_hosted: bool = False
    create_organizations: bool = True
    task_queue: Annotated[str, Field(min_length=1, max_length=200)] = "stepmeter"
    embedded_worker: bool = True
    data_converter: Annotated[str, AfterValidator(_import_path)] | None = None
    search_attributes: bool = False
    temporal_ui_url: HttpUrl | None = None
    sweep_interval_seconds: Annotated[float, Field(ge=0, le=86_400), BeforeValidator(_not_bool)] = 60
    commit_after_seconds: Seconds = 600
    journal_retention_days: Annotated[int, Field(ge=1, le=36_500), BeforeValidator(_not_bool)] = 30
    hold_seconds: Annotated[Seconds, Field(ge=1)] = 120
    wait_poll_seconds: Seconds = 10
    database_pool_size: Annotated[int, Field(ge=1, le=1000), BeforeValidator(_not_bool)] = 10
    database_timeout_seconds: Seconds = 10
    plans: dict[Name, Plan] = Field(default={}, validate_default=True)
    providers: dict[Name, Provider] = Field(default={}, validate_default=True)
    models: dict[ModelId, Model] = {}
    default_models: dict[Name, ModelId] = {}
    pricing: Pricing = Pricing()
    packs: dict[Name, Pack] = {}
    alerts: Alerts = Alerts()
    stripe: Stripe = Stripe()
    secrets: Secrets = Secrets()

    @classmethod
    def load(
        cls,
        path: str | PathLike[str] | None = None,
        *,
        env: Mapping[str, str] | None = None,
        **overrides: Any,
    ) -> "Settings":
        """Reads the settings file and the environment; keyword arguments win over the file.

        `path` defaults to `$STEPMETER_CONFIG`, then `./stepmeter.toml`. `env` defaults to the process's
        environment on top of `./.env`. Given an `env`, nothing is read from the working directory.
        """
        from stepmeter.settings_files import load_settings

        return load_settings(path, env, overrides)

    @field_validator("plans", mode="before")
    @classmethod
    def _with_default_plans(cls, plans: Any) -> Any:
        return _over(_DEFAULT_PLANS, plans)

    @field_validator("providers", mode="before")
    @classmethod
    def _with_default_providers(cls, providers: Any) -> Any:
        return _over(_DEFAULT_PROVIDERS, providers)

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        for model in (*self.models, *self.default_models.values()):
            if split_model(model)[0] not in self.providers:
                raise ValueError(f"the model {quoted(model)} names a provider that is not in [providers]")
        owners: dict[str, str] = {}
        for name, plan in self.plans.items():
            if plan.stripe_prices and name in ("free", "trial"):
                raise ValueError(f"plans.{name} is not a paid plan, so it cannot have stripe_prices")
            for price in plan.stripe_prices:
                if owners.setdefault(price, name) != name:
                    raise ValueError(
                        f"the price {quoted(price)} is in plans.{owners[price]} and plans.{name}"
                    )
        return self


def _over(defaults: Mapping[str, Mapping[str, Any]], given: Any) -> Any:
    """Lays the user's tables over the default ones, key by key."""
    if not isinstance(given, Mapping):
        return given
    merged: dict[Any, Any] = dict(defaults)
    for name, table in given.items():
        name = _folded(name)
        merged[name] = {**merged.get(name, {}), **table} if isinstance(table, Mapping) else table
    return merged
