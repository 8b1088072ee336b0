"""Makes a whole request of a step that carries only what is new."""

import json
from collections import OrderedDict

from temporalio import activity
from temporalio.client import Client
from temporalio.exceptions import ApplicationError
from temporalio.service import RPCError

from stepmeter.activities import history
from stepmeter.core import edits, wire

_MOST_CHARS = 32_000_000


class Conversations:
    """Remembers this worker's latest requests, and reads others from their run's history."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._texts: OrderedDict[tuple[str | None, str], str] = OrderedDict()
        self._chars = 0

    async def request(self, step: wire.Step, size: int) -> wire.RequestJson:
        if "edit" not in step:
            if size >= edits.LEAST_CHARS and not activity.info().is_local:
                text = wire.dumps(step["request"])
                self._keep(edits.name_of(text), text)
            return step["request"]
        text = await self._text(step["edit"]) or ""
        if edits.name_of(text) != step["edit"]["digest"]:
            message = "The conversation so far is not to be had here, so the workflow will send it whole."
            raise ApplicationError(message, type=wire.UNKNOWN_BASE, non_retryable=True)
        self._keep(step["edit"]["digest"], text)
        request: wire.RequestJson = json.loads(text)
        return request

    async def _text(self, edit: wire.Edit) -> str | None:
        chain, workflow_id = [edit], activity.info().workflow_id
        text = self._texts.get((workflow_id, edit["base"]))
        earlier = history.latest_first(self._client)
        while text is None:
            try:
                scheduled = (await anext(earlier)).activity_task_scheduled_event_attributes
            except (RPCError, StopAsyncIteration):
                return None
            if scheduled.activity_type.name != wire.LLM:
                continue
            step: wire.Step = await history.argument(self._client, scheduled)
            if "edit" not in step:
                whole = wire.dumps(step["request"])
                text = whole if edits.name_of(whole) == chain[-1]["base"] else None
            elif step["edit"]["digest"] == chain[-1]["base"]:
                chain.append(step["edit"])
                text = self._texts.get((workflow_id, chain[-1]["base"]))
        while chain:
            text = edits.applied(chain.pop(), text)
        return text

    def _keep(self, name: str, text: str) -> None:
        key = (activity.info().workflow_id, name)
        self._chars += len(text) - len(self._texts.pop(key, ""))
        self._texts[key] = text
        while self._chars > _MOST_CHARS:
            self._chars -= len(self._texts.popitem(last=False)[1])
