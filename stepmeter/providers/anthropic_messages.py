"""Anthropic's Messages API."""

import re
from collections import defaultdict

from stepmeter.core.messages import Image, Message
from stepmeter.core.requests import DEFAULT_MAX_TOKENS, ChatAnswer, ChatRequest, FinishReason, OutputSchema
from stepmeter.core.text import digest
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed
from stepmeter.providers.options import merged, options_for
from stepmeter.providers.schemas import instruction, is_recursive, strict_schema, with_object_root
from stepmeter.providers.streams import Assembly
from stepmeter.providers.target import Reply, Target
from stepmeter.providers.tokens import measure_message
from stepmeter.providers.turns import chat_answer, native_parts, read_tool_calls

_REASONS: dict[str, FinishReason] = {
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "refusal": "refusal",
    "pause_turn": "pause",
    "compaction": "pause",
}
_CALL_ID = re.compile(r"[A-Za-z0-9_-]+")


def request_body(target: Target, request: ChatRequest, stream: bool) -> Json:
    options = dict(options_for(target.provider, request))
    # Thinking counts against the limit, and the API refuses a limit that is not above the thinking budget.
    budget = as_count(as_object(options.get("thinking")).get("budget_tokens")) or 0
    body: Json = {
        "model": target.model,
        "max_tokens": request.max_tokens or DEFAULT_MAX_TOKENS + budget,
        "messages": _turns(target, request.messages),
    }
    system = [request.system or "", *(m.content for m in request.messages if m.role == "system")]
    if request.output:
        if schema := _enforceable(request.output):
            body["output_config"] = {"format": {"type": "json_schema", "schema": schema}}
        else:
            system.append(instruction(request.output))
    given = options.pop("system", None)
    prompt = "\n\n".join(text for text in (as_text(given), *system) if text.strip())
    if blocks := as_objects(given):
        body["system"] = [*blocks, *_text(prompt)]
    elif prompt:
        body["system"] = prompt
    if request.tools:
        body["tools"] = [
            {
                "name": tool.name,
                "description": tool.description,
                "input_schema": with_object_root(tool.parameters),
            }
            for tool in request.tools
        ]
    if stream:
        body["stream"] = True
    return merged(body, options)


def _enforceable(output: OutputSchema) -> Json | None:
    from anthropic import transform_schema

    schema = with_object_root(output.json_schema)
    # The SDK would close an open object such as dict[str, int], so that `{}` became its only value.
    if strict_schema(schema) is None or is_recursive(schema):
        return None
    return transform_schema(schema)


def _turns(target: Target, messages: list[Message]) -> list[Json]:
    turns: list[Json] = []
    for message in messages:
        role = "assistant" if message.role == "assistant" else "user"
        if message.role == "system" or not (blocks := _blocks(target, message)):
            continue
        if turns and turns[-1]["role"] == role:
            turns[-1]["content"] += blocks
        else:
            turns.append({"role": role, "content": blocks})
    return turns


def _blocks(target: Target, message: Message) -> list[Json]:
    if parts := native_parts(target, message):
        return [part for part in parts if part.get("type") != "text" or part["text"].strip()]
    blocks = [*map(_image, message.images), *_text(message.content)]
    if message.role == "tool":
        result = {"tool_use_id": _call_id(message.tool_call_id or ""), "is_error": message.is_error}
        # The API refuses an error without content.
        content = blocks or _text("Error" if message.is_error else "")
        return [{"type": "tool_result", **result, **({"content": content} if content else {})}]
    return blocks + [
        {"type": "tool_use", "id": _call_id(call.id), "name": call.name, "input": call.arguments or {}}
        for call in message.tool_calls
    ]


def _text(text: str) -> list[Json]:
    """The API refuses a blank text block."""
    return [{"type": "text", "text": text}] if text.strip() else []


def _image(image: Image) -> Json:
    if image.url[:5].lower() != "data:":
        return {"type": "image", "source": {"type": "url", "url": image.url}}
    head, _, data = image.url[5:].partition(",")
    media_type = head.partition(";")[0].lower()
    return {"type": "image", "source": {"type": "base64", "media_type": media_type, "data": data}}


def _call_id(given: str) -> str:
    """Another provider's id may hold characters that this API refuses."""
    return given if _CALL_ID.fullmatch(given) else f"call_{digest(given)}"


def read_reply(target: Target, body: Json, seed: str) -> Reply[ChatAnswer]:
    measurement = measure_message(body)
    if body.get("error") or not isinstance(body.get("content"), list):
        raise Fault(body, usage=measurement.usage)
    blocks = as_objects(body["content"])
    reason = _REASONS.get(as_text(body.get("stop_reason")), "stop")
    uses = [block for block in blocks if block.get("type") == "tool_use"]
    if reason == "length" and uses and uses[-1] is blocks[-1]:
        # The API closes half-written input into an object that looks whole.
        uses[-1]["input"] = None
    raw = [(use.get("id"), use.get("name"), use.get("input")) for use in uses]
    calls = read_tool_calls(raw, seed, cut_off=reason != "stop")
    for use, call in zip(uses, calls, strict=True):
        use.update(id=_call_id(call.id), input=call.arguments or {})
    text = "".join(as_text(block.get("text")) for block in blocks if block.get("type") == "text")
    refusal = as_text(as_object(body.get("stop_details")).get("explanation")) if reason == "refusal" else ""
    opaque = any(block.get("type") not in ("text", "tool_use") or block.get("citations") for block in blocks)
    return Reply(chat_answer(target, text, calls, reason, refusal, blocks if opaque else None), measurement)


class MessageAssembly(Assembly):
    def __init__(self) -> None:
        self._body: Json = {}
        self._blocks: defaultdict[int | None, Json] = defaultdict(lambda: {"type": "text"})
        self._pieces: defaultdict[tuple[int | None, str], list[str]] = defaultdict(list)

    def add(self, event: Json) -> str:
        kind, index = event.get("type"), as_count(event.get("index"))
        if kind == "content_block_delta":
            return self._extend(index, as_object(event.get("delta")))
        if kind == "content_block_start":
            block = self._blocks[index] = as_object(event.get("content_block"))
            return self.counted(block.get("text")) if block.get("type") == "text" else ""
        if kind == "message_start":
            self._body = as_object(event.get("message"))
        elif kind == "message_delta":
            # The counts are running totals, and a null leaves the earlier one standing.
            counts = {
                name: count for name, count in as_object(event.get("usage")).items() if count is not None
            }
            self._body |= as_object(event.get("delta"))
            self._body["usage"] = as_object(self._body.get("usage")) | counts
            self.finished = self.finished or bool(self._body.get("stop_reason"))
        elif kind == "message_stop":
            self.finished = self.ended = True
        elif kind == "error" or event.get("error"):
            raise Fault(event, usage=measure_message(self._body).usage)
        return ""

    def _extend(self, index: int | None, delta: Json) -> str:
        block = self._blocks[index]
        for name, value in delta.items():
            if name == "citation":
                block["citations"] = [*as_objects(block.get("citations")), value]
            elif name != "type" and isinstance(value, str):
                self._pieces[index, name].append(self.counted(value))
        return as_text(delta.get("text")) if block.get("type") == "text" else ""

    def body(self) -> Json:
        blocks = {index: dict(block) for index, block in self._blocks.items()}
        for (index, name), pieces in self._pieces.items():
            block, joined = blocks[index], "".join(pieces)
            if name != "partial_json":
                block[name] = as_text(block.get(name)) + joined
            elif joined.strip():
                block["input"] = joined if block.get("type") == "tool_use" else as_object(parsed(joined))
        return {**self._body, "content": list(blocks.values())}
