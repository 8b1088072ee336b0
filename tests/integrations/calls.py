"""Model calls as the SDKs' own manuals write them, and a workflow that runs any activity."""

import inspect
import ssl
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

from temporalio import workflow
from temporalio.common import RetryPolicy

from stepmeter import bill_to, fresh_answers

GPT, CLAUDE = "gpt-6-luna", "claude-haiku-5-5"
NO_CERTIFICATES = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Loading them is most of a client's cost.
QUICKLY = RetryPolicy(initial_interval=timedelta(milliseconds=10), maximum_attempts=3)


def create(client, api, prompt="Hello", **options):
    """Returns what the SDK does: the reply, or from an async client something to await."""
    messages = [{"role": "user", "content": prompt}]
    match api:
        case "responses":
            return client.responses.create(model=GPT, input=prompt, **options)
        case "chat":
            return client.chat.completions.create(model=GPT, messages=messages, **options)
        case "messages":
            return client.messages.create(model=CLAUDE, max_tokens=100, messages=messages, **options)
    return client.embeddings.create(model="text-embedding-3-small", input=prompt, **options)


async def reply_to(client, api, prompt="Hello", **options):
    reply = create(client, api, prompt, **options)
    return await reply if inspect.isawaitable(reply) else reply


async def words_of(api, stream):
    """Of either kind of client."""
    if hasattr(stream, "__aiter__"):
        async for event in stream:
            if word := delta_of(api, event):
                yield word
    else:
        for word in filter(None, (delta_of(api, event) for event in stream)):
            yield word


async def ask(client, api="responses", prompt="Hello", *, stream=False, **options):
    if not stream:
        return text_of(api, await reply_to(client, api, prompt, **options))
    events = await reply_to(client, api, prompt, stream=True, **options)
    return "".join([word async for word in words_of(api, events)])


def text_of(api, reply):
    if api == "responses":
        return reply.output_text
    return reply.choices[0].message.content if api == "chat" else reply.content[0].text


def delta_of(api, event):
    if api == "chat":
        return event.choices[0].delta.content or ""
    if api == "responses":
        return event.delta if event.type == "response.output_text.delta" else ""
    return event.delta.text if event.type == "content_block_delta" else ""


@dataclass
class Work:
    organization: str | None = "acme"
    payer: dict[str, Any] = field(default_factory=dict)
    activity: str = "work"
    local: bool = False
    fresh: bool = False
    times: int = 1
    waits: bool = False
    attempts: int = 3
    seconds: float = 60


@workflow.defn
class RunsActivity:
    def __init__(self):
        self.finished = False

    @workflow.run
    async def run(self, work: Work) -> list[Any]:
        if work.organization is None:
            return await self.activities(work)
        with bill_to(work.organization, **work.payer):
            if not work.fresh:
                return await self.activities(work)
            with fresh_answers():
                return await self.activities(work)

    async def activities(self, work):
        execute = workflow.execute_local_activity if work.local else workflow.execute_activity
        timing = {
            "start_to_close_timeout": timedelta(seconds=work.seconds),
            "retry_policy": replace(QUICKLY, maximum_attempts=work.attempts),
            "cancellation_type": workflow.ActivityCancellationType.WAIT_CANCELLATION_COMPLETED,
            "activity_id": None if work.local else "used-again",
        }
        results = [await execute(work.activity, **timing) for _ in range(work.times)]
        await workflow.wait_condition(lambda: self.finished or not work.waits)
        return results

    @workflow.signal
    def finish(self):
        self.finished = True
