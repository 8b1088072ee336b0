"""Hands the alerts and payments that tracking has raised to Temporal, and signs the webhook of alerts."""

import base64
import hashlib
import hmac
import json
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Any

import httpx2
from sqlalchemy import RowMapping
from temporalio.client import Client
from temporalio.common import WorkflowIDReusePolicy
from temporalio.exceptions import WorkflowAlreadyStartedError

from stepmeter.accounts.payments import start_due
from stepmeter.accounts.store import Store
from stepmeter.core import wire
from stepmeter.core.errors import ConfigurationError, StepmeterError
from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import quoted
from stepmeter.db import organizations, payments, upkeep
from stepmeter.records import Alert, from_row
from stepmeter.settings import Settings


async def dispatch(store: Store, client: Client) -> int:
    """Starts a workflow for each payment that is due and each waiting alert, and counts the alerts."""
    with failing_alone("start the payments that are due"):
        await start_due(store, client)
    if not store.settings.alerts.enabled:
        return 0
    async with store.database.transaction() as connection:
        waiting = [
            (_alert(row, type="cap.reached" if row["reason"] else Alert.type), upkeep.mark_dispatched)
            for row in await upkeep.waiting_alerts(connection)
        ]
        for payment in await payments.waiting_alerts(connection):
            for balance in await organizations.balances(
                connection, [payment["organization_id"]], store.rules
            ):
                waiting.append((_of_payment(payment, balance), payments.mark_alerted))
    sent = 0
    for alert, mark in waiting:
        with failing_alone(f"send an alert of {quoted(alert.organization_id)}"):
            await _send(client, store.settings, alert)
            await store.run(mark, alert.id)
            sent += 1
    return sent


def _alert(row: Mapping[Any, Any], **given: Any) -> Alert:
    bounds = {"period_start": row["starts_at"], "period_end": row["ends_at"]}
    return from_row(Alert, row, limit=row["credit_limit"], **{"id": str(row["id"])} | bounds | given)


def _of_payment(payment: RowMapping, balance: RowMapping) -> Alert:
    kind = "top_up.failed" if payment["kind"] == "top_up" else "overage.unpaid"
    return _alert(
        {**payment, **balance}, id=payment["key"], threshold=0, type=kind, reason=payment["problem"]
    )


async def _send(client: Client, settings: Settings, alert: Alert) -> None:
    """The workflows' ids are the alert's, so a second start does nothing.

    A webhook's names the deployment too, since two deployments can derive the same key for a payment.
    """
    own_queue, alerts = settings.task_queue, settings.alerts
    if alerts.webhook_url:
        facts = {k: v.isoformat() if isinstance(v, datetime) else v for k, v in asdict(alert).items()}
        await _start(client, wire.ALERT, wire.pack(facts), f"{own_queue}-alert-webhook-{alert.id}", own_queue)
    if alerts.workflow and alerts.task_queue:
        await _start(client, alerts.workflow, alert, f"stepmeter-alert-{alert.id}", alerts.task_queue)


async def _start(client: Client, workflow: str, argument: object, id: str, task_queue: str) -> None:
    with suppress(WorkflowAlreadyStartedError):
        await client.start_workflow(
            workflow,
            argument,
            id=id,
            task_queue=task_queue,
            id_reuse_policy=WorkflowIDReusePolicy.REJECT_DUPLICATE,
            rpc_timeout=timedelta(seconds=10),
        )


def signing_key(settings: Settings) -> bytes:
    """As in Standard Webhooks, a secret that starts with `whsec_` goes on in base64."""
    if settings.secrets.alert_secret is None:
        raise ConfigurationError(
            "alerts.webhook_url is set, but STEPMETER_ALERT_SECRET, which signs the webhook, is not.",
            retryable=True,
        )
    secret = settings.secrets.alert_secret.get_secret_value()
    if not secret.startswith("whsec_"):
        return secret.encode()
    try:
        return base64.b64decode(secret.removeprefix("whsec_") + "==")
    except ValueError:
        raise ConfigurationError(
            "STEPMETER_ALERT_SECRET starts with whsec_, but the rest is not base64.", retryable=True
        ) from None


async def post(settings: Settings, alert: dict[str, Any]) -> None:
    """One delivery attempt. The URL may hold a secret, so no error shows it."""
    if settings.alerts.webhook_url is None:
        raise ConfigurationError("alerts.webhook_url is not set on this worker.", retryable=True)
    body = json.dumps(
        {"type": alert.get("type", Alert.type), "timestamp": alert["created_at"], "data": alert}
    )
    sent_at = str(int(time.time()))
    signature = hmac.digest(signing_key(settings), f"{alert['id']}.{sent_at}.{body}".encode(), hashlib.sha256)
    headers = {
        "content-type": "application/json",
        "webhook-id": alert["id"],
        "webhook-timestamp": sent_at,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    try:
        async with (
            httpx2.AsyncClient(timeout=15) as http,
            http.stream("POST", settings.alerts.webhook_url, content=body, headers=headers) as response,
        ):
            problem = None if response.is_success else f"HTTP {response.status_code}"
    except httpx2.HTTPError as error:
        problem = type(error).__name__
    if problem:
        raise StepmeterError(f"alerts.webhook_url did not accept the alert ({problem}).", retryable=True)
