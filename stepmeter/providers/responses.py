"""OpenAI's Responses API."""

import json
from collections.abc import Iterator

from stepmeter.core.messages import Message
from stepmeter.core.requests import TOOL_MODES, ChatAnswer, ChatRequest
from stepmeter.core.text import digest
from stepmeter.providers.endings import finish_reason
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text
from stepmeter.providers.options import merged, options_for
from stepmeter.providers.prompts import function, given, is_inline, marked
from stepmeter.providers.schemas import openai_format
from stepmeter.providers.streams import Assembly
from stepmeter.providers.target import Reply, Target
from stepmeter.providers.tokens import measure_response
from stepmeter.providers.turns import chat_answer, joined_arguments, native_parts, read_tool_calls

_MIN_OUTPUT_TOKENS = 16
_LAST_EVENTS = ("response.completed", "response.incomplete", "response.failed", "response.cancelled")


def request_body(target: Target, request: ChatRequest, stream: bool) -> Json:
    items = [item for message in request.messages for item in _items(target, message)]
    choice = request.tool_choice
    body = given(
        model=target.model,
        input=items,
        store=False,
        instructions=request.system or None,
        text=request.output and {"format": {"type": "json_schema", **openai_format(request.output)}},
        max_output_tokens=request.max_tokens,
        tools=[{"type": "function", **function(tool), "strict": False} for tool in request.tools] or None,
        tool_choice=choice if choice in (None, *TOOL_MODES) else {"type": "function", "name": choice},
        temperature=request.temperature,
        reasoning=request.reasoning_effort and {"effort": request.reasoning_effort},
        stream=stream or None,
    )
    body = merged(body, options_for(target.provider, request))
    if limit := as_count(body.get("max_output_tokens")):
        body["max_output_tokens"] = max(limit, _MIN_OUTPUT_TOKENS)
    return body


def _items(target: Target, message: Message) -> Iterator[Json]:
    if message.role == "tool":
        output = _content(
            target, f"Error: {message.content}" if message.is_error else message.content, message
        )
        yield {
            "type": "function_call_output",
            "call_id": _call_id(message.tool_call_id or ""),
            "output": output,
        }
    elif parts := native_parts(target, message):
        yield from parts
    else:
        if message.role == "assistant" and message.content:
            # llama.cpp refuses this item without a type.
            yield {"type": "message", "role": "assistant", "content": message.content}
        elif message.content or message.images or message.documents:
            yield {"role": message.role, "content": _content(target, message.content, message)}
        for call in message.tool_calls:
            called = {"name": call.name, "arguments": json.dumps(call.arguments or {}, ensure_ascii=False)}
            yield {"type": "function_call", "call_id": _call_id(call.id), **called}


def _content(target: Target, text: str, message: Message) -> str | list[Json]:
    parts: list[Json] = [{"type": "input_text", "text": text}] if text else []
    parts += [{"type": "input_image", "image_url": each.url, "detail": "auto"} for each in message.images]
    parts += [
        {"type": "input_file", "filename": each.name, "file_data": each.url}
        if is_inline(each.url)
        else {"type": "input_file", "file_url": each.url}
        for each in message.documents
    ]
    return (
        marked(target, message, parts)
        if message.images or message.documents or (message.cache and text)
        else text
    )


def _call_id(other: str) -> str:
    """Another provider's id may be longer than this API allows."""
    return other if 0 < len(other) <= 64 else f"call_{digest(other)}"


def read_reply(target: Target, body: Json, seed: str) -> Reply[ChatAnswer]:
    measurement = measure_response(body)
    status = body.get("status")
    if body.get("error") or not isinstance(body.get("output"), list):
        raise Fault(body, usage=measurement.usage)
    items = as_objects(body["output"])
    messages = [item for item in items if item.get("type") == "message"]
    if status == "completed" and items and items[-1].get("status") == "incomplete":
        status = "incomplete"
    reason = finish_reason(status, measurement.usage)
    if why := status == "incomplete" and as_text(as_object(body.get("incomplete_details")).get("reason")):
        named = finish_reason(why, measurement.usage)
        reason = reason if named == "stop" else named
    # Commentary says what the model is about to do. It is the text only of a turn that has no other.
    answers = [item for item in messages if item.get("phase") != "commentary"] or messages
    parts = [part for item in answers for part in as_objects(item.get("content"))]
    text = "".join(as_text(part.get("text")) for part in parts if part.get("type") == "output_text")
    refusal = "".join(as_text(part.get("refusal")) for part in parts)
    functions = [item for item in items if item.get("type") == "function_call"]
    raw = [(item.get("call_id"), item.get("name"), item.get("arguments")) for item in functions]
    calls = read_tool_calls(raw, seed, cut_off=reason != "stop")
    for item, call in zip(functions, calls, strict=True):
        item["call_id"] = _call_id(call.id)
    return Reply(chat_answer(target, text, calls, reason, refusal, _worth_keeping(items)), measurement)


def _worth_keeping(items: list[Json]) -> list[Json] | None:
    # With `store` off, the API refuses a reasoning item that is only an id, or that nothing follows.
    kept = [
        i for i in items if i.get("type") != "reasoning" or i.get("encrypted_content") or i.get("content")
    ]
    while kept and kept[-1].get("type") == "reasoning":
        kept.pop()
    opaque = any(item.get("phase") or item.get("type") not in ("message", "function_call") for item in kept)
    return kept if opaque else None


class ResponseAssembly(Assembly):
    def __init__(self) -> None:
        self._body: Json = {}
        self._items: dict[int, Json] = {}
        self._arguments: dict[int | None, list[str]] = {}
        self._in_commentary = False

    def add(self, event: Json) -> str:
        kind, delta = event.get("type"), self.counted(event.get("delta"))
        if kind == "response.output_text.delta":
            return "" if self._in_commentary else delta
        if kind == "response.function_call_arguments.delta":
            self._arguments.setdefault(as_count(event.get("output_index")), []).append(delta)
        elif kind == "response.output_item.added":
            self._in_commentary = as_object(event.get("item")).get("phase") == "commentary"
        elif kind == "response.output_item.done":
            index = as_count(event.get("output_index"))
            self._items[len(self._items) if index is None else index] = as_object(event.get("item"))
        elif kind in _LAST_EVENTS:
            self._body = {"status": kind.removeprefix("response."), **as_object(event.get("response"))}
            self.finished = self.ended = True
        elif kind == "error" or event.get("error"):
            raise Fault(event)
        return ""

    def body(self) -> Json:
        # An item's own last event wins: only there is its encrypted content sure to be whole.
        items = dict(enumerate(as_objects(self._body.get("output")))) | self._items
        for index, item in items.items():
            # Some hosts leave a call's placeholder in its last event.
            if index in self._arguments and item.get("arguments") in (None, "", "{}"):
                item["arguments"] = joined_arguments(self._arguments[index])
        return {**self._body, "output": [items[index] for index in sorted(items)]}
