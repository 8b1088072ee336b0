"""Anthropic's Messages API."""

import re
from collections import defaultdict

from stepmeter.core.messages import Message
from stepmeter.core.requests import DEFAULT_MAX_TOKENS, ChatAnswer, ChatRequest
from stepmeter.core.text import digest
from stepmeter.providers.endings import finish_reason
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed
from stepmeter.providers.options import merged, options_for
from stepmeter.providers.prompts import function, given, is_inline, marked
from stepmeter.providers.schemas import anthropic_schema, with_object_root
from stepmeter.providers.streams import Assembly
from stepmeter.providers.target import Reply, Target
from stepmeter.providers.tokens import measure_message
from stepmeter.providers.turns import chat_answer, joined_arguments, native_parts, read_tool_calls

_CHOICES = {"auto": "auto", "none": "none", "required": "any"}
_CALL_ID = re.compile(r"[A-Za-z0-9_-]+")


def request_body(target: Target, request: ChatRequest, stream: bool) -> Json:
    options = dict(options_for(target.provider, request))
    # Thinking counts against the limit, and the API refuses a limit that is not above the thinking budget.
    budget = as_count(as_object(options.get("thinking")).get("budget_tokens")) or 0
    choice, effort = request.tool_choice, request.reasoning_effort
    schema = request.output and anthropic_schema(with_object_root(request.output.json_schema))
    output_config = given(
        format=schema and {"type": "json_schema", "schema": schema},
        effort=None if effort == "none" else "low" if effort == "minimal" else effort,
    )
    body = given(
        model=target.model,
        max_tokens=request.max_tokens or DEFAULT_MAX_TOKENS + budget,
        messages=_turns(target, request.messages),
        system=_system(target, request, options.pop("system", None)) or None,
        output_config=output_config or None,
        tools=[function(tool, "input_schema") for tool in request.tools] or None,
        tool_choice=choice
        and ({"type": _CHOICES[choice]} if choice in _CHOICES else {"type": "tool", "name": choice}),
        temperature=request.temperature,
        thinking=None if "thinking" in options else _thinking(request),
        stream=stream or None,
    )
    return merged(body, options)


def _thinking(request: ChatRequest) -> Json | None:
    if request.reasoning_effort == "none":
        return {"type": "disabled"}
    # The API refuses thinking together with a temperature or a forced tool. The effort applies without it.
    if request.reasoning_effort and request.temperature is None and not request.forces_tool:
        return {"type": "adaptive"}
    return None


def _system(target: Target, request: ChatRequest, option: object) -> str | list[Json]:
    messages = [Message("system", text) for text in (as_text(option), request.system or "")]
    messages += [message for message in request.messages if message.role == "system"]
    if any(message.cache for message in messages):
        return as_objects(option) + [block for message in messages for block in _blocks(target, message)]
    prompt = "\n\n".join(message.content for message in messages if message.content.strip())
    return [*blocks, *_text(prompt)] if (blocks := as_objects(option)) else prompt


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
    blocks = _unmarked_blocks(target, message)
    # A thinking block cannot bear a marker.
    return blocks if blocks and "thinking" in blocks[-1].get("type", "") else marked(target, message, blocks)


def _unmarked_blocks(target: Target, message: Message) -> list[Json]:
    if parts := native_parts(target, message):
        return [part for part in parts if part.get("type") != "text" or part["text"].strip()]
    blocks = [
        {"type": "document", "source": _source(each.url), "title": each.name} for each in message.documents
    ]
    blocks += [{"type": "image", "source": _source(each.url)} for each in message.images]
    blocks += _text(message.content)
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


def _source(url: str) -> Json:
    if not is_inline(url):
        return {"type": "url", "url": url}
    head, _, data = url[5:].partition(",")
    return {
        "type": "base64",
        "media_type": head.partition(";")[0].lower().replace("/jpg", "/jpeg"),
        "data": data,
    }


def _call_id(other: str) -> str:
    """Another provider's id may hold characters that this API refuses."""
    return other if _CALL_ID.fullmatch(other) else f"call_{digest(other)}"


def read_reply(target: Target, body: Json, seed: str) -> Reply[ChatAnswer]:
    measurement = measure_message(body)
    if body.get("error") or not isinstance(body.get("content"), list):
        raise Fault(body, usage=measurement.usage)
    blocks = as_objects(body["content"])
    reason = finish_reason(body.get("stop_reason"), measurement.usage)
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
            elif joined.strip() and not (joined == "{}" and block.get("input")):
                block["input"] = (
                    joined_arguments(pieces) if block.get("type") == "tool_use" else as_object(parsed(joined))
                )
        return {**self._body, "content": list(blocks.values())}
