"""Stepmeter's small workflows: the sweep, alert webhooks, and usage that the database could not take."""

from datetime import timedelta

from temporalio import workflow
from temporalio.common import RawValue, RetryPolicy

from stepmeter.core import wire
from stepmeter.workflows.launch import record


@workflow.defn(name=wire.SWEEP, sandboxed=False)
class Sweep:
    @workflow.run
    async def run(self) -> RawValue:
        summary = "Commit what closed and long runs have left in the journal"
        return await scheduled(wire.SWEEP, summary, timedelta(minutes=30))


async def scheduled(activity: str, summary: str, timeout: timedelta = timedelta(hours=2)) -> RawValue:
    report: RawValue = await workflow.execute_activity(
        activity,
        result_type=RawValue,
        start_to_close_timeout=timeout,
        heartbeat_timeout=timedelta(seconds=30),
        # The schedule's next run is the real retry.
        retry_policy=RetryPolicy(initial_interval=timedelta(seconds=5), maximum_attempts=4),
        summary=summary,
    )
    return report


@workflow.defn(name=wire.ALERT, sandboxed=False)
class DeliverAlert:
    @workflow.run
    async def run(self, alert: RawValue) -> None:
        await workflow.execute_activity(
            wire.ALERT,
            alert,
            start_to_close_timeout=timedelta(seconds=30),
            schedule_to_close_timeout=timedelta(days=3),
            retry_policy=RetryPolicy(maximum_interval=timedelta(minutes=10)),
            summary="Post the alert to alerts.webhook_url",
        )


@workflow.defn(name=wire.RECORD, sandboxed=False)
class Record:
    """Charges a step even if its own workflow is terminated while the database is down."""

    @workflow.run
    async def run(self, entry: RawValue) -> None:
        await record(wire.unpack(entry))
