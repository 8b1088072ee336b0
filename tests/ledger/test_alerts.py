"""Alerts at thresholds."""

import asyncio
import base64
import hmac
import json

import pytest
from temporalio import workflow
from temporalio.worker import Worker

from stepmeter import Alert, Settings
from stepmeter.testing.http_server import HttpServer
from tests.books import spend
from tests.jobs import Ask, Job
from tests.runner import until
from tests.test_docs import ROOT, blocks

SECRET = b"a secret that the receiver knows"


@pytest.fixture
def receiver():
    async def handle(exchange):
        status = server.statuses.pop(0) if server.statuses else 204
        server.received.append((status, exchange.headers, exchange.body))
        exchange.reply(status, {}, b"")

    server = HttpServer(handle, 0)
    server.statuses, server.received = [], []
    yield server
    server.close()


@pytest.fixture
def stepmeter_settings(stepmeter_settings, stepmeter_env, receiver):
    queue = stepmeter_settings.task_queue
    return Settings.load(
        env=stepmeter_env | {"STEPMETER_ALERT_SECRET": f"whsec_{base64.b64encode(SECRET).decode()}"},
        task_queue=queue,
        sweep_interval_seconds=0,
        alerts={
            "webhook_url": f"{receiver.url}/alerts",
            "workflow": "OnAlert",
            "task_queue": f"{queue}-alerts",
        },
    )


def delivered(receiver):
    return [json.loads(body)["data"] for status, _, body in receiver.received if status == 204]


async def test_each_threshold_alerts_once_in_each_period(runner, meter, books, receiver):
    await spend(meter, 78)
    await asyncio.gather(*(runner.run(Ask, Job()) for _ in range(6)))
    await until(lambda: delivered(receiver))
    await spend(meter, 16)
    await spend(meter, 5)
    books.set_clock((await meter.quota("acme").status()).period_end)
    await spend(meter, 85)

    assert [(await meter.sweep(runner.client)).dispatched_alerts > 0 for _ in range(2)] == [True, False]

    await until(lambda: len(delivered(receiver)) == 3)
    facts = sorted((each["period_start"], each["threshold"], each["used"]) for each in delivered(receiver))
    assert [each[1:] for each in facts] == [(80, 80), (100, 100), (80, 85)]
    assert len(books.sql("SELECT FROM stepmeter.alerts")) == 3


async def test_the_webhook_is_signed_and_retried_until_accepted(runner, meter, receiver):
    receiver.statuses = [500]
    await spend(meter, 79)

    await runner.run(Ask, Job())

    await until(lambda: delivered(receiver))
    (_, refused, _), (_, headers, body) = receiver.received
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    assert (
        headers["webhook-signature"]
        == "v1," + base64.b64encode(hmac.digest(SECRET, signed, "sha256")).decode()
    )
    assert refused["webhook-id"] == headers["webhook-id"]


async def test_the_manuals_receiver_accepts_an_alert_and_refuses_an_altered_one(runner, meter, receiver):
    page, sample = next(ROOT.glob("docs/**/alerts.md")), {}
    exec(next(block for block in blocks(page, "python") if "def is_from_stepmeter" in block), sample)
    secret = meter.settings.secrets.alert_secret.get_secret_value()
    await spend(meter, 80)

    await meter.sweep(runner.client)

    await until(lambda: delivered(receiver))
    [(_, headers, body)] = receiver.received
    assert sample["is_from_stepmeter"](headers, body, secret)
    assert not sample["is_from_stepmeter"](headers, body.replace(b"acme", b"globex"), secret)
    assert json.loads(blocks(page, "json")[0])["data"].keys() == json.loads(body)["data"].keys()


@workflow.defn(sandboxed=False)
class OnAlert:
    @workflow.run
    async def run(self, alert: Alert) -> str:
        return f"{alert.organization_id}: {alert.used} of {alert.limit} until {alert.period_end:%Y-%m-%d}"


async def test_an_alert_starts_the_users_workflow_once(runner, meter, books, receiver):
    books.set_clock("2027-05-05T00:00:00Z")
    await spend(meter, 81)
    await meter.sweep(runner.client)
    [alert] = books.sql("SELECT id FROM stepmeter.alerts")
    handle = runner.client.get_workflow_handle(f"stepmeter-alert-{alert['id']}")

    async with Worker(runner.client, task_queue=meter.settings.alerts.task_queue, workflows=[OnAlert]):
        assert await handle.result() == "acme: 81 of 100 until 2027-06-05"

    first_run = (await handle.describe()).run_id
    books.sql("UPDATE stepmeter.alerts SET dispatched_at = NULL")  # As after a crash before it was marked.
    await meter.sweep(runner.client)
    assert (await handle.describe()).run_id == first_run
