"""`stepmeter worker` and `stepmeter serve`."""

import logging
from typing import Annotated

import typer
from temporalio.runtime import PrometheusConfig, Runtime, TelemetryConfig

from stepmeter.cli.commands import number
from stepmeter.client.connection import check_namespace, connect
from stepmeter.core.errors import ConfigurationError
from stepmeter.core.text import quoted
from stepmeter.dev.lifetime import for_ever, run_until_signalled, start_logging

_logger = logging.getLogger("stepmeter")


def worker(
    metrics: Annotated[
        str | None,
        typer.Option(metavar="[IP:]PORT", help="Serve Prometheus metrics at /metrics, as in 0.0.0.0:9464."),
    ] = None,
) -> None:
    """Run Stepmeter's own workflows: billing, the sweep, alerts and one-off calls."""
    start_logging(logging.INFO)
    run_until_signalled(_work(metrics), "Stopping once the calls in flight have finished.")


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, number("0 takes any free port.", 0, 65_535)] = 8000,
) -> None:
    """Serve the Stripe webhook, the HTTP API and the dashboard."""
    start_logging(logging.INFO)
    run_until_signalled(_serve(host, port), "Stopping once the requests in flight have finished.")


async def _work(metrics: str | None) -> None:
    from stepmeter.meter import Stepmeter
    from stepmeter.worker import own_worker

    runtime = None if metrics is None else _exporting(metrics)
    async with Stepmeter() as meter:
        client = await connect(meter.settings, runtime=runtime)
        await check_namespace(client)
        async with own_worker(client, meter):
            queue, namespace = quoted(meter.settings.task_queue), quoted(client.namespace)
            _logger.info("Starting a worker for the task queue %s in the namespace %s", queue, namespace)
            await for_ever()


async def _serve(host: str, port: int) -> None:
    from stepmeter.accounts.presence import present
    from stepmeter.meter import Stepmeter
    from stepmeter.web.server import listen, serving

    with listen(host, port) as listener:
        async with Stepmeter() as meter:
            # Lazy, so that the service starts while Temporal is down, and tells Stripe to try again.
            client = await connect(meter.settings, lazy=True)
            async with present(meter._store, client), serving(meter, client, listener) as url:
                if meter.settings.secrets.api_token is None:
                    _logger.warning("STEPMETER_API_TOKEN is not set, so the API and the dashboard are closed")
                _logger.info("Serving on %s", url)
                await for_ever()


def _exporting(address: str) -> Runtime:
    prometheus = PrometheusConfig(f"127.0.0.1:{address}" if address.isdigit() else address)
    try:
        return Runtime(telemetry=TelemetryConfig(metrics=prometheus))
    except (ValueError, RuntimeError) as error:
        raise ConfigurationError(
            f"Metrics cannot be served on {quoted(address)} ({error}). "
            "Give --metrics a free port, or an IP address and a port."
        ) from None
