"""OpenAI's Responses API."""

import json
from collections.abc import Iterator

from stepmeter.core.messages import Message
from stepmeter.core.requests import ChatAnswer, ChatRequest, FinishReason
from stepmeter.core.text import digest
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text
from stepmeter.providers.options import merged, options_for
from stepmeter.providers.schemas import instruction, openai_format, with_object_root
from stepmeter.providers.streams import Assembly
from stepmeter.providers.target import Reply, Target
from stepmeter.providers.tokens import measure_response
from stepmeter.providers.turns import chat_answer, native_parts, read_tool_calls

_INCOMPLETE_REASONS: dict[str, FinishReason] = {"content_filter": "content_filter", "steered": "pause"}
_LAST_EVENTS = ("response.completed", "response.incomplete", "response.failed", "response.cancelled")


def request_body(target: Target, request: ChatRequest, stream: bool) -> Json:
    items = [item for message in request.messages for item in _items(target, message)]
    body: Json = {"model": target.model, "input": items, "store": False}
    system = [request.system] if request.system else []
    if request.output:
        if text_format := openai_format(request.output):
            body["text"] = {"format": {"type": "json_schema", **text_format}}
        else:
            system.append(instruction(request.output))
    if system:
        body["instructions"] = "\n\n".join(system)
    if request.max_tokens is not None:
        body["max_output_tokens"] = request.max_tokens
    if request.tools:
        body["tools"] = [
            {
                "type": "function",
                "name": tool.name,
                "description": tool.description,
                "parameters": with_object_root(tool.parameters),
                "strict": False,
            }
            for tool in request.tools
        ]
    if stream:
        body["stream"] = True
    return merged(body, options_for(target.provider, request))


def _items(target: Target, message: Message) -> Iterator[Json]:
    if message.role == "tool":
        output = _content(f"Error: {message.content}" if message.is_error else message.content, message)
        yield {
            "type": "function_call_output",
            "call_id": _call_id(message.tool_call_id or ""),
            "output": output,
        }
    elif parts := native_parts(target, message):
        yield from parts
    else:
        if message.content or message.images:
            yield {"role": message.role, "content": _content(message.content, message)}
        for call in message.tool_calls:
            function = {"name": call.name, "arguments": json.dumps(call.arguments or {}, ensure_ascii=False)}
            yield {"type": "function_call", "call_id": _call_id(call.id), **function}


def _content(text: str, message: Message) -> str | list[Json]:
    if not message.images:
        return text
    images = [{"type": "input_image", "image_url": image.url, "detail": "auto"} for image in message.images]
    return [{"type": "input_text", "text": text}, *images] if text else images


def _call_id(given: str) -> str:
    """Another provider's id may be longer than this API allows."""
    return given if 0 < len(given) <= 64 else f"call_{digest(given)}"


def read_reply(target: Target, body: Json, seed: str) -> Reply[ChatAnswer]:
    measurement = measure_response(body)
    status = body.get("status")
    if body.get("error") or not isinstance(body.get("output"), list):
        raise Fault(body, usage=measurement.usage)
    if status in ("failed", "cancelled", "queued", "in_progress"):
        raise Fault(f"the response is {status}", "server", usage=measurement.usage)
    reason: FinishReason = "stop"
    if status == "incomplete":
        why = as_text(as_object(body.get("incomplete_details")).get("reason"))
        reason = _INCOMPLETE_REASONS.get(why, "length")
    items = as_objects(body["output"])
    parts = [
        part for item in items if item.get("type") == "message" for part in as_objects(item.get("content"))
    ]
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

    def add(self, event: Json) -> str:
        kind, delta = event.get("type"), self.counted(event.get("delta"))
        if kind == "response.output_text.delta":
            return delta
        if kind == "response.output_item.done":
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
        return {**self._body, "output": [items[index] for index in sorted(items)]}
