"""Connects to Temporal as the `TEMPORAL_*` variables and Temporal's own config file say."""

from collections.abc import Sequence
from typing import Any

from temporalio.client import Client, Plugin
from temporalio.envconfig import ClientConfig

from stepmeter.errors import ConfigurationError
from stepmeter.settings import Settings


async def connect(settings: Settings, *, plugins: Sequence[Plugin] = (), lazy: bool = False) -> Client:
    """A `lazy` client connects at its first call, and cannot run a worker."""
    variables = {name: value.get_secret_value() for name, value in settings.secrets.temporal.items()}
    try:
        config: dict[str, Any] = {**ClientConfig.load_client_connect_config(override_env_vars=variables)}
    except RuntimeError as error:
        raise ConfigurationError(f"The TEMPORAL_* settings are wrong: {error}") from None
    address = config.setdefault("target_host", "localhost:7233")
    config.update(plugins=plugins, lazy=lazy)
    try:
        return await Client.connect(**config)
    except (RuntimeError, ValueError):
        raise ConfigurationError(
            f"Temporal does not answer at {address}. Check TEMPORAL_ADDRESS and, for Temporal Cloud, "
            "TEMPORAL_API_KEY; or run `stepmeter dev` for a local one.",
            retryable=True,
        ) from None
