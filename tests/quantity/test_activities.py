"""`@metered` activities that are priced by quantity."""

import logging
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from decimal import Decimal

import pytest
from temporalio import activity, workflow
from temporalio.common import RetryPolicy
from temporalio.testing import ActivityEnvironment
from temporalio.worker import UnsandboxedWorkflowRunner

from stepmeter import (
    InvalidRequest,
    QuotaExceeded,
    Stepmeter,
    Usage,
    bill_to,
    metered,
    report_usage,
    run_usage,
)
from tests.runner import with_process_pool


@metered(model="app:ocr", quantity=lambda asked, read: asked)
@activity.defn
async def scan(asked, read):
    report_usage(quantity=read)
    return "text"


@metered(model="app:ocr", quantity=lambda asked, read: asked)
@activity.defn
def scan_blocking(asked, read):
    report_usage(quantity=read)
    return "text"


@metered(model="app:ocr", quantity=10)
@activity.defn
async def scan_at_second_try():
    if activity.info().attempt == 1:
        report_usage(quantity=40)
        raise RuntimeError("The scanner has jammed.")
    report_usage(usage=Usage(30, 20))
    report_usage(cost=Decimal("0.25"))
    return "text"


@activity.defn
async def unmetered():
    report_usage(quantity=1)


class Exports:
    def __init__(self, meter: Stepmeter):
        self.meter = meter

    @activity.defn
    async def export(self):
        for _ in range(2):
            async with self.meter.spend("acme", "app:export"):
                pass
        if activity.info().attempt == 1:
            raise RuntimeError("The upload has failed.")


@workflow.defn
class Work:
    @workflow.run
    async def run(self, name: str, arguments: list, local: bool = False):
        execute = workflow.execute_local_activity if local else workflow.execute_activity
        retries = RetryPolicy(initial_interval=timedelta(milliseconds=10), maximum_attempts=2)
        with bill_to("acme"):
            result = await execute(
                name, args=arguments, start_to_close_timeout=timedelta(minutes=2), retry_policy=retries
            )
        return [result, run_usage().credits]


@pytest.fixture
async def worker(serve, meter):
    activities = [scan, scan_blocking, scan_at_second_try, unmetered, Exports(meter).export]
    with ThreadPoolExecutor(2) as threads:
        options = {"activity_executor": threads, "max_concurrent_activities": 2}
        yield await serve(Work, activities=activities, workflow_runner=UnsandboxedWorkflowRunner(), **options)


@pytest.mark.parametrize(("name", "local"), [("scan", False), ("scan_blocking", False), ("scan", True)])
async def test_the_guard_wants_room_for_what_is_asked_and_what_is_reported_is_charged(
    worker, left, name, local
):
    await worker.fails(QuotaExceeded, Work, name, [500, 1], local)

    assert await worker.run(Work, name, [11, 10], local) == ["text", 20]
    assert await left() == (80, 0)


async def test_a_report_comes_back_from_a_pools_process(metered_client, left):
    async with with_process_pool(metered_client, Work, scan_blocking) as runner:
        assert (await runner.run(Work, "scan_blocking", [11, 10]))[0] == "text"

    assert await left() == (80, 0)


async def test_only_the_attempt_that_answers_reports_and_its_reports_add_up_to_one(worker, books):
    assert await worker.run(Work, "scan_at_second_try", []) == ["text", 20]

    assert books.sql("SELECT input_tokens, output_tokens, cost_usd FROM stepmeter.journal") == [
        {"input_tokens": 30, "output_tokens": 20, "cost_usd": Decimal("0.25")}
    ]


async def test_a_bad_quantity_is_refused_before_the_work_and_ignored_after_it(worker, left, caplog):
    for bad in (-1, "11", None, 10**16):
        assert "`quantity` must be" in str(await worker.fails(InvalidRequest, Work, "scan", [bad, 1]))

    with caplog.at_level(logging.ERROR, "stepmeter"):
        assert await worker.run(Work, "scan", [11, -1]) == ["text", 22]

    assert "`quantity` must be a number from 0" in caplog.text
    assert await left() == (78, 0)


async def test_a_report_that_would_charge_nothing_is_an_error(worker):
    assert "charges nothing here" in str(await worker.fails(InvalidRequest, Work, "unmetered", []))
    with pytest.raises(InvalidRequest, match="charges nothing here"):
        report_usage(quantity=1)


async def test_an_activity_that_reports_can_be_tested_by_itself():
    assert await ActivityEnvironment().run(scan, 11, 10) == "text"


async def test_blocks_in_a_retried_activity_are_charged_once_and_belong_to_its_workflow(worker, meter, left):
    await worker.run(Work, "export", [], id="export-81")

    assert await left() == (90, 0)
    assert (await meter.usage.refund("acme", workflow_id="export-81")).credits == 10
