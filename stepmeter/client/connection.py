"""Connects to Temporal as the `TEMPORAL_*` variables and Temporal's own config file say."""

import asyncio
import os
import sys
from collections.abc import Sequence
from datetime import timedelta
from pkgutil import resolve_name
from typing import Any

from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest
from temporalio.client import Client, Plugin
from temporalio.converter import DataConverter
from temporalio.envconfig import ClientConfig
from temporalio.runtime import Runtime

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.isolation import unless_missing
from stepmeter.core.text import quoted
from stepmeter.settings import Settings

_TIMEOUT = timedelta(seconds=15)


async def connect(
    settings: Settings, *, plugins: Sequence[Plugin] = (), lazy: bool = False, runtime: Runtime | None = None
) -> Client:
    """A `lazy` client connects at its first call, and cannot run a worker."""
    variables = {name: value.get_secret_value() for name, value in settings.secrets.temporal.items()}
    try:
        config: dict[str, Any] = {**ClientConfig.load_client_connect_config(override_env_vars=variables)}
    except RuntimeError as error:
        raise ConfigurationError(f"The TEMPORAL_* settings are wrong: {error}") from None
    address = config.setdefault("target_host", "localhost:7233")
    config.update(plugins=plugins, lazy=lazy, runtime=runtime, data_converter=data_converter(settings))
    try:
        async with asyncio.timeout(_TIMEOUT.total_seconds()):
            return await Client.connect(**config)
    except (RuntimeError, ValueError, TimeoutError):
        raise ConfigurationError(
            f"Temporal does not answer at {address}. Check TEMPORAL_ADDRESS and, for Temporal Cloud, "
            "TEMPORAL_API_KEY; or run `stepmeter dev` for a local one.",
            retryable=True,
        ) from None


def data_converter(settings: Settings) -> DataConverter:
    """The converter of the user's own clients. Without it, this process could not read what they write."""
    if settings.data_converter is None:
        return DataConverter.default
    # As with `python -m`, the application's modules may be in the working directory.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        converter = resolve_name(settings.data_converter)
    except (ImportError, AttributeError) as error:
        raise ConfigurationError(f"The setting data_converter cannot be imported: {error}.") from None
    if not isinstance(converter, DataConverter):
        raise ConfigurationError("The setting data_converter must name a temporalio.converter.DataConverter.")
    return converter


async def check_namespace(client: Client) -> None:
    """Connecting succeeds whether or not the namespace is there."""
    request = DescribeNamespaceRequest(namespace=client.namespace)
    with unless_missing():
        await client.workflow_service.describe_namespace(request, timeout=_TIMEOUT)
        return
    raise ConfigurationError(
        f"Temporal has no namespace {quoted(client.namespace)}. Check TEMPORAL_NAMESPACE, or create it."
    )
