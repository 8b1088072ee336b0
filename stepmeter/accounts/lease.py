"""The lease that gives Stepmeter's task queue to one database at a time.

It is the note of a paused schedule: a record in the namespace that can be made once and changed by
compare-and-swap. The note names a process and a beat, which that process first wrote in its database.
Whoever finds that beat shares the database, so no id has to survive a restore or be kept out of a copy.
"""

import asyncio
import re
import uuid
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

from temporalio.api.common.v1 import WorkflowType
from temporalio.api.schedule.v1 import Schedule, ScheduleAction, ScheduleSpec, ScheduleState
from temporalio.api.taskqueue.v1 import TaskQueue
from temporalio.api.workflow.v1 import NewWorkflowExecutionInfo
from temporalio.api.workflowservice import v1 as api
from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode

from stepmeter.core import wire
from stepmeter.core.text import quoted
from stepmeter.db import processes
from stepmeter.db.database import Database
from stepmeter.db.processes import Process

DURATION = timedelta(seconds=90)
"""Release 0.2 takes a lease of this age, so it cannot be longer."""
RENEWED_AFTER = timedelta(seconds=65)
"""Each renewal is an action that Temporal Cloud charges for, so the holder renews as late as is safe."""
INHERITED_AFTER = timedelta(seconds=75)
"""The holder's fellows wait longer, or each of them would pay for the same renewal."""
_TIMEOUT = timedelta(seconds=10)
_HOLDER = re.compile(r"Held by (.*) \(([0-9a-f]{32})/(\d{1,18})\)", re.DOTALL)


HasBeaten = Callable[[str, int], Awaitable[bool]]
"""Says whether the process with this id made its beat of this number in our database."""


class Lease(NamedTuple):
    refusal: str | None
    fresh_seconds: float
    """For how much longer this process need not renew it."""
    version: bytes = b""


async def hold(client: Client, has_beaten: HasBeaten, process: Process, beats: int) -> Lease:
    """Takes or renews the lease for a process that has written this beat, or says why it may not."""
    service, name = client.workflow_service, _name(client, process.task_queue)
    ours = {**name, "identity": client.identity, "schedule": _schedule(process, beats)}
    # Whoever changes it reads it again, because Temporal drops a change that lost a race without a word.
    for attempt in range(7):
        try:
            await service.create_schedule(
                api.CreateScheduleRequest(**ours, request_id=uuid.uuid4().hex), timeout=_TIMEOUT
            )
            return Lease(None, RENEWED_AFTER.total_seconds())
        except RPCError as clash:
            if clash.status != RPCStatusCode.ALREADY_EXISTS:
                raise
        try:
            lease = await _read(client, has_beaten, process.task_queue, process.id)
            if lease.refusal or lease.fresh_seconds > 0:
                return lease
            change = api.UpdateScheduleRequest(
                **ours, conflict_token=lease.version, request_id=uuid.uuid4().hex
            )
            await service.update_schedule(change, timeout=_TIMEOUT)
        except RPCError as error:
            if error.status == RPCStatusCode.RESOURCE_EXHAUSTED:
                # Processes that start together ask together, and a new schedule answers one at a time.
                await asyncio.sleep(0.05 * 2**attempt)
            elif error.status not in (RPCStatusCode.NOT_FOUND, RPCStatusCode.FAILED_PRECONDITION):
                raise
    raise TimeoutError("The lease keeps changing hands")


async def refusal(client: Client, database: Database, task_queue: str) -> str | None:
    """Why a process with this database would be refused. It changes nothing."""
    try:
        return (await _read(client, partial(processes.has_beaten, database), task_queue, None)).refusal
    except RPCError as error:
        if error.status != RPCStatusCode.NOT_FOUND:
            raise
        return None


async def release(client: Client, task_queue: str) -> None:
    request = api.DeleteScheduleRequest(**_name(client, task_queue), identity=client.identity)
    try:
        await client.workflow_service.delete_schedule(request, timeout=_TIMEOUT)
    except RPCError as error:
        if error.status != RPCStatusCode.NOT_FOUND:
            raise


async def _read(client: Client, has_beaten: HasBeaten, task_queue: str, process_id: str | None) -> Lease:
    request = api.DescribeScheduleRequest(**_name(client, task_queue))
    found = await client.workflow_service.describe_schedule(request, timeout=_TIMEOUT)
    written = found.info.update_time if found.info.HasField("update_time") else found.info.create_time
    age = datetime.now(UTC) - written.ToDatetime(UTC)
    holder = _HOLDER.search(found.schedule.state.notes) if age < DURATION else None
    if holder is None:
        return Lease(None, 0, found.conflict_token)
    is_ours = holder[2] == process_id
    if not (is_ours or await has_beaten(holder[2], int(holder[3]))):
        return Lease(_taken(client, task_queue, holder[1]), 0)
    fresh = (RENEWED_AFTER if is_ours else INHERITED_AFTER) - age
    return Lease(None, fresh.total_seconds(), found.conflict_token)


def _name(client: Client, task_queue: str) -> dict[str, Any]:
    return {"namespace": client.namespace, "schedule_id": f"{task_queue}-lease"}


def _schedule(process: Process, beats: int) -> Schedule:
    # A schedule must have an action, and a sweep can do no harm.
    action = NewWorkflowExecutionInfo(
        workflow_id=f"{process.task_queue}-lease",
        workflow_type=WorkflowType(name=wire.SWEEP),
        task_queue=TaskQueue(name=process.task_queue),
    )
    notes = (
        "Never runs: it keeps deployments with other databases off Stepmeter's task queue. "
        f"Held by {process.identity} ({process.id}/{beats})"
    )
    return Schedule(
        spec=ScheduleSpec(),
        action=ScheduleAction(start_workflow=action),
        state=ScheduleState(paused=True, notes=notes),
    )


def _taken(client: Client, task_queue: str, holder: str) -> str:
    return (
        f"The task queue {quoted(task_queue)} in the namespace {quoted(client.namespace)} is in use by a "
        f"deployment with another database ({quoted(holder)}), so calls would be charged in the wrong books. "
        "Give each deployment its own `task_queue` in stepmeter.toml, or its own namespace. If this database "
        f"replaces that one, stop its processes: the queue is free {DURATION.seconds} seconds later at most."
    )
