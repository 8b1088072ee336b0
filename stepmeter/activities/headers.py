"""Reads the headers that the plugin has put on an activity, and decodes what the SDK has not."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

from temporalio import activity
from temporalio.api.common.v1 import Payload
from temporalio.client import Client
from temporalio.common import RawValue
from temporalio.converter import ActivitySerializationContext, DataConverter
from temporalio.worker import ExecuteActivityInput


async def read_header(input: ExecuteActivityInput, name: str, client: Client) -> Any:
    """None if it is not there, or if this worker lacks the codec that wrote it."""
    if name not in input.headers:
        return None
    with suppress(ValueError):
        return json.loads(input.headers[name].data)
    # Under WORKFLOW_ONLY_CODEC a workflow's worker encodes headers, and an activity's leaves them so.
    header = await decoded(client, input.headers[name])
    with suppress(ValueError):
        return json.loads(header.payload.data)
    return None


async def decoded(client: Client, payload: Payload, **of_another: Any) -> RawValue:
    value: RawValue = (await converter_for(client, **of_another).decode([payload], [RawValue]))[0]
    return value


def converter_for(client: Client, **of_another: Any) -> DataConverter:
    """A codec may depend on the payload's activity. `of_another` says how that differs from this one."""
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
    return client.data_converter.with_context(replace(context, **of_another))
