"""The secrets, which come from the environment and never from `stepmeter.toml`."""

from collections.abc import Mapping

from pydantic import SecretStr

from stepmeter.settings.fields import Section
from stepmeter.settings.providers import Provider


class Secrets(Section):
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


def read_secrets(env: Mapping[str, str], providers: Mapping[str, Provider]) -> Secrets:
    def one(name: str) -> SecretStr | None:
        return SecretStr(env[name]) if name in env else None

    def several(name: str) -> list[SecretStr]:
        return [SecretStr(part.strip()) for part in env.get(name, "").split(",") if part.strip()]

    return Secrets(
        database_url=one("STEPMETER_DATABASE_URL"),
        encryption_keys=several("STEPMETER_ENCRYPTION_KEYS"),
        api_token=one("STEPMETER_API_TOKEN"),
        alert_secret=one("STEPMETER_ALERT_SECRET"),
        stripe_api_key=one("STRIPE_API_KEY"),
        stripe_webhook_secrets=several("STRIPE_WEBHOOK_SECRET"),
        platform_keys={
            name: SecretStr(env[provider.api_key_env])
            for name, provider in providers.items()
            if provider.api_key_env is not None and provider.api_key_env in env
        },
        temporal={name: SecretStr(value) for name, value in env.items() if name.startswith("TEMPORAL_")},
    )
