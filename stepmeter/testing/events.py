"""A whole reply taken apart into the server-sent events of its API."""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from stepmeter.testing.bodies import Json
from stepmeter.testing.replies import ProviderRequest


class Event(NamedTuple):
    data: bytes
    has_text: bool = False


Written = tuple[dict[str, str], Json | bytes | Iterator[Event]]
"""An answer's own headers, and its body or its events."""


def events(request: ProviderRequest, body: Json) -> Iterator[Event]:
    if request.api == "chat_completions":
        yield from _chat_events(request, body)
    elif request.api == "messages":
        for event in message_events(body):
            yield _named(event, event.get("delta", {}).get("type") == "text_delta")
    else:
        for number, event in enumerate(_response_events(body)):
            yield _named({**event, "sequence_number": number}, event["type"] == "response.output_text.delta")


def _named(event: Json, has_text: bool) -> Event:
    return Event(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n".encode(), has_text)


def words_in(text: str | None) -> list[str]:
    return re.findall(r"\s*\S+|\s+", text or "")


def _chat_events(request: ProviderRequest, body: Json) -> Iterator[Event]:
    def chunk(has_text: bool = False, **fields: object) -> Event:
        head = {name: body[name] for name in ("id", "created", "model")}
        data = json.dumps({**head, "object": "chat.completion.chunk", **fields})
        return Event(f"data: {data}\n\n".encode(), has_text)

    def delta(fields: Json, finish_reason: str | None = None) -> Event:
        choices = [{"index": 0, "delta": fields, "finish_reason": finish_reason}]
        return chunk(bool(fields.get("content")), choices=choices)

    choice = body["choices"][0]
    yield delta({"role": "assistant", "content": ""})
    for name in ("reasoning_content", "content", "refusal"):
        for word in words_in(choice["message"].get(name)):
            yield delta({name: word})
    for index, call in enumerate(choice["message"].get("tool_calls", [])):
        yield delta(
            {"tool_calls": [{**call, "index": index, "function": {**call["function"], "arguments": ""}}]}
        )
        for word in words_in(call["function"]["arguments"]):
            yield delta({"tool_calls": [{"index": index, "function": {"arguments": word}}]})
    yield delta({}, choice["finish_reason"])
    if "usage" in body and (request.body.get("stream_options") or {}).get("include_usage"):
        yield chunk(choices=[], usage=body["usage"])
    yield Event(b"data: [DONE]\n\n")


def message_events(body: Json) -> Iterator[Json]:
    ending = {name: body[name] for name in ("stop_reason", "stop_sequence", "stop_details")}
    opening = {**body, **dict.fromkeys(ending), "content": []}
    if "usage" in body:
        opening["usage"] = {**body["usage"], "output_tokens": 1, "output_tokens_details": None}
    yield {"type": "message_start", "message": opening}
    yield {"type": "ping"}
    empty: Json
    for index, block in enumerate(body["content"]):
        if block["type"] == "text":
            empty = {"text": ""}
            deltas = [{"type": "text_delta", "text": word} for word in words_in(block["text"])]
        elif block["type"] == "thinking":
            empty = {"thinking": "", "signature": ""}
            deltas = [{"type": "thinking_delta", "thinking": word} for word in words_in(block["thinking"])]
            deltas.append({"type": "signature_delta", "signature": block["signature"]})
        else:
            empty = {"input": {}}
            words = words_in(json.dumps(block["input"]))
            deltas = [{"type": "input_json_delta", "partial_json": word} for word in words]
        yield {"type": "content_block_start", "index": index, "content_block": {**block, **empty}}
        for delta in deltas:
            yield {"type": "content_block_delta", "index": index, "delta": delta}
        yield {"type": "content_block_stop", "index": index}
    yield {"type": "message_delta", "delta": ending, **({"usage": body["usage"]} if "usage" in body else {})}
    yield {"type": "message_stop"}


def _response_events(body: Json) -> Iterator[Json]:
    opening: Json = {**body, "status": "in_progress", "incomplete_details": None, "output": [], "usage": None}
    yield {"type": "response.created", "response": opening}
    yield {"type": "response.in_progress", "response": opening}
    empty: dict[str, Json] = {
        "reasoning": {"summary": [], "encrypted_content": None},
        "message": {"content": [], "status": "in_progress"},
        "function_call": {"arguments": "", "status": "in_progress"},
    }
    for index, item in enumerate(body["output"]):
        yield {
            "type": "response.output_item.added",
            "output_index": index,
            "item": item | empty[item["type"]],
        }
        for event in _item_events(item):
            yield {**event, "item_id": item["id"], "output_index": index}
        yield {"type": "response.output_item.done", "output_index": index, "item": item}
    yield {"type": f"response.{body['status']}", "response": body}


def _item_events(item: Json) -> Iterator[Json]:
    if item["type"] == "function_call":
        for word in words_in(item["arguments"]):
            yield {"type": "response.function_call_arguments.delta", "delta": word}
        done = {"name": item["name"], "arguments": item["arguments"]}
        yield {"type": "response.function_call_arguments.done", **done}
    for index, part in enumerate(item.get("content", [])):
        name = "text" if part["type"] == "output_text" else "refusal"
        place: Json = {"content_index": index, **({"logprobs": []} if name == "text" else {})}
        yield {"type": "response.content_part.added", "content_index": index, "part": {**part, name: ""}}
        for word in words_in(part[name]):
            yield {"type": f"response.{part['type']}.delta", **place, "delta": word}
        yield {"type": f"response.{part['type']}.done", **place, name: part[name]}
        yield {"type": "response.content_part.done", "content_index": index, "part": part}
