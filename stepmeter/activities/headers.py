"""Reads the headers that the plugin has put on an activity."""

import json
from contextlib import suppress
from typing import Any

from temporalio import activity
from temporalio.client import Client
from temporalio.common import RawValue
from temporalio.converter import ActivitySerializationContext
from temporalio.worker import ExecuteActivityInput


async def read_header(input: ExecuteActivityInput, name: str, client: Client) -> Any:
    """None if it is not there, or if this worker lacks the codec that wrote it."""
    if name not in input.headers:
        return None
    with suppress(ValueError):
        return json.loads(input.headers[name].data)
    # Under WORKFLOW_ONLY_CODEC a workflow's worker encodes headers, and an activity's leaves them so.
    info = activity.info()
    context = ActivitySerializationContext(
        namespace=info.namespace,
        workflow_id=info.workflow_id,
        workflow_type=info.workflow_type,
        activity_type=info.activity_type,
        activity_id=info.activity_id,
        activity_task_queue=info.task_queue,
        is_local=info.is_local,
    )
    [header] = await client.data_converter.with_context(context).decode([input.headers[name]], [RawValue])
    with suppress(ValueError):
        return json.loads(header.payload.data)
    return None
