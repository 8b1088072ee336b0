"""Reads what earlier activities were asked and answered, from their run's history."""

from collections.abc import AsyncIterator, Sequence
from datetime import timedelta
from typing import Any

from temporalio import activity
from temporalio.api.common.v1 import Payload, WorkflowExecution
from temporalio.api.history.v1 import ActivityTaskScheduledEventAttributes, HistoryEvent
from temporalio.api.workflowservice.v1 import GetWorkflowExecutionHistoryReverseRequest
from temporalio.client import Client
from temporalio.common import RawValue

from stepmeter.activities.headers import decoded
from stepmeter.core import wire
from stepmeter.core.isolation import unless_missing

_TIMEOUT = timedelta(seconds=10)
_PAGE_BATCHES = 32


async def events(client: Client, run_id: str | None = None) -> list[HistoryEvent]:
    """Of this activity's run, or of another run of its workflow."""
    info = activity.info()
    handle = client.get_workflow_handle(info.workflow_id or "", run_id=run_id or info.workflow_run_id)
    return list((await handle.fetch_history(rpc_timeout=_TIMEOUT)).events)


async def latest_first(client: Client) -> AsyncIterator[HistoryEvent]:
    """This activity's run from its end, fetched only as far as it is read."""
    info = activity.info()
    request = GetWorkflowExecutionHistoryReverseRequest(
        namespace=info.namespace,
        execution=WorkflowExecution(workflow_id=info.workflow_id or "", run_id=info.workflow_run_id or ""),
        maximum_page_size=_PAGE_BATCHES,
    )
    while True:
        page = await client.workflow_service.get_workflow_execution_history_reverse(
            request, retry=True, timeout=_TIMEOUT
        )
        for event in page.history.events:
            yield event
        if not page.next_page_token:
            return
        request.next_page_token = page.next_page_token


async def argument(client: Client, scheduled: ActivityTaskScheduledEventAttributes) -> Any:
    return wire.unpack(await _decoded(client, scheduled, scheduled.input.payloads))


async def earlier_results(client: Client, fields: dict[str, str]) -> AsyncIterator[tuple[Any, RawValue]]:
    """This activity's arguments that have these fields, and their results, from before its run was reset."""
    first, *rest = await events(client)
    runs = [event.workflow_task_failed_event_attributes.base_run_id for event in reversed(rest)]
    runs.append(first.workflow_execution_started_event_attributes.original_execution_run_id)
    for run_id in dict.fromkeys(filter(None, runs)):
        history = []
        with unless_missing():
            history = await events(client, run_id)
        for event in history:
            completed = event.activity_task_completed_event_attributes
            if not completed.scheduled_event_id:
                continue
            scheduled = history[completed.scheduled_event_id - 1].activity_task_scheduled_event_attributes
            is_alike = scheduled.activity_type.name == activity.info().activity_type
            if is_alike and fields.items() <= (given := await argument(client, scheduled)).items():
                yield given, await _decoded(client, scheduled, completed.result.payloads)


async def _decoded(
    client: Client, scheduled: ActivityTaskScheduledEventAttributes, payloads: Sequence[Payload]
) -> RawValue:
    names = {"activity_type": scheduled.activity_type.name, "activity_id": scheduled.activity_id}
    return await decoded(client, payloads[0], activity_task_queue=scheduled.task_queue.name, **names)
