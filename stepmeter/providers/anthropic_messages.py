"""Anthropic's Messages API."""

from collections import defaultdict
from itertools import chain

from stepmeter.core.messages import Message, ToolCall
from stepmeter.core.requests import ChatAnswer, ChatRequest
from stepmeter.providers import prompts
from stepmeter.providers.endings import finish_reason, names_failure
from stepmeter.providers.failures import Fault, is_error
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed, update
from stepmeter.providers.models import thinking_for
from stepmeter.providers.schemas import anthropic_schema, with_object_root
from stepmeter.providers.streams import Assembly
from stepmeter.providers.target import Target
from stepmeter.providers.tokens import running_totals, usage_of
from stepmeter.providers.tool_arguments import joined_arguments
from stepmeter.providers.turns import chat_answer, native_parts, read_tool_calls

_CHOICES = {"auto": "auto", "none": "none", "required": "any"}


def request_body(target: Target, request: ChatRequest, stream: bool) -> Json:
    request = prompts.adapted(target, request)
    options = dict(prompts.options_for(target.provider, request))
    choice, effort = request.tool_choice, request.reasoning_effort
    schema = request.output and anthropic_schema(with_object_root(request.output.json_schema))
    output_config = prompts.given(
        format=schema and {"type": "json_schema", "schema": schema},
        effort=None if effort == "none" else "low" if effort == "minimal" else effort,
    )
    body = prompts.given(
        model=target.model,
        max_tokens=request.max_tokens or prompts.usual_limit(options),
        messages=_turns(target, request.messages),
        system=_system(target, request, options.pop("system", None)) or None,
        output_config=output_config or None,
        tools=[prompts.function(target, tool) for tool in request.tools] or None,
        tool_choice=choice
        and ({"type": _CHOICES[choice]} if choice in _CHOICES else {"type": "tool", "name": choice}),
        temperature=request.temperature,
        thinking=None if "thinking" in options else thinking_for(target.model, request),
        stream=stream or None,
    )
    return prompts.merged(body, options)


def _system(target: Target, request: ChatRequest, option: object) -> str | list[Json]:
    messages = [Message("system", text) for text in (as_text(option), request.system or "")]
    messages += [message for message in request.messages if message.role == "system"]
    if any(message.cache for message in messages):
        marked = (prompts.marked(target, message, _text(message.content)) for message in messages)
        return [*as_objects(option), *chain.from_iterable(marked)]
    prompt = "\n\n".join(message.content for message in messages if message.content.strip())
    return [*blocks, *_text(prompt)] if (blocks := as_objects(option)) else prompt


def _turns(target: Target, messages: list[Message]) -> list[Json]:
    turns: list[Json] = []
    for message in messages:
        role = "assistant" if message.role == "assistant" else "user"
        blocks = prompts.marked(target, message, _blocks(target, message))
        if message.role == "system" or not blocks:
            continue
        if turns and turns[-1]["role"] == role:
            turns[-1]["content"] += blocks
        else:
            turns.append({"role": role, "content": blocks})
    # The API refuses to go on from an assistant's words that end in white space.
    if turns and turns[-1]["role"] == "assistant" and (last := turns[-1]["content"][-1]).get("text"):
        last["text"] = last["text"].rstrip()
    return turns


def _blocks(target: Target, message: Message) -> list[Json]:
    if parts := native_parts(target, message):
        return [part for part in parts if part.get("type") != "text" or part["text"].strip()]
    blocks = [
        {"type": "document", "source": _source(each.url), "title": each.name} for each in message.documents
    ]
    blocks += [{"type": "image", "source": _source(each.url)} for each in message.images]
    blocks += _text(message.content)
    if message.role == "tool":
        result = {"tool_use_id": prompts.call_id(target, message.tool_call_id), "is_error": message.is_error}
        # The API refuses an error without content.
        content = blocks or _text("Error" if message.is_error else "")
        return [{"type": "tool_result", **result, **({"content": content} if content else {})}]
    return blocks + [_tool_use(target, call) for call in message.tool_calls]


def _tool_use(target: Target, call: ToolCall) -> Json:
    call_id = prompts.call_id(target, call.id)
    return {"type": "tool_use", "id": call_id, "name": call.name, "input": call.arguments or {}}


def _text(text: str) -> list[Json]:
    """The API refuses a blank text block."""
    return [{"type": "text", "text": text}] if text.strip() else []


def _source(url: str) -> Json:
    if not prompts.is_inline(url):
        return {"type": "url", "url": url}
    head, _, data = url[5:].partition(",")
    media_type = head.partition(";")[0].lower().replace("/jpg", "/jpeg")
    return {"type": "base64", "media_type": media_type, "data": data}


def holds_answer(body: Json) -> bool:
    has_content = any(each.get("text") or "text" not in each for each in as_objects(body.get("content")))
    return has_content and not (body.get("error") or names_failure(body.get("stop_reason")))


def read_answer(target: Target, sent: Json, body: Json) -> ChatAnswer:
    if body.get("error") or not isinstance(body.get("content"), list):
        raise Fault(body)
    blocks = as_objects(body["content"])
    reason = finish_reason(body.get("stop_reason"))
    uses = [block for block in blocks if block.get("type") == "tool_use"]
    if reason == "length" and uses and uses[-1] is blocks[-1]:
        # The API closes half-written input into an object that looks whole.
        uses[-1]["input"] = None
    raw = [(use.get("id"), use.get("name"), use.get("input")) for use in uses]
    calls = read_tool_calls(raw, (sent, as_text(body.get("id"))), cut_off=reason != "stop")
    for use, call in zip(uses, calls, strict=True):
        use.update(_tool_use(target, call))
    text = "".join(as_text(block.get("text")) for block in blocks if block.get("type") == "text")
    refusal = as_text(as_object(body.get("stop_details")).get("explanation")) if reason == "refusal" else ""
    opaque = any(block.get("type") not in ("text", "tool_use") or block.get("citations") for block in blocks)
    return chat_answer(target, text, calls, reason, refusal, blocks if opaque else None)


class MessageAssembly(Assembly):
    def __init__(self) -> None:
        self._body: Json = {}
        self._blocks: list[Json] = []
        # A proxy may give several blocks one index, so an index names the place of its latest.
        self._places: dict[int | None, int] = {}
        self._pieces: defaultdict[tuple[int, str], list[str]] = defaultdict(list)
        self._citations: defaultdict[int, list[object]] = defaultdict(list)

    def add(self, event: Json) -> str:
        kind, index = event.get("type"), as_count(event.get("index"))
        if kind == "content_block_delta":
            return self._extend(index, as_object(event.get("delta")))
        if kind == "content_block_start":
            block = as_object(event.get("content_block"))
            self._start(index, block)
            self.counted(block.get("thinking"))
            self.has_opaque_content |= any(map(block.get, ("data", "signature", "name", "input", "content")))
            return self.counted(block.get("text")) if block.get("type") == "text" else ""
        if kind == "message_start":
            self._body = as_object(event.get("message"))
        elif kind == "message_delta":
            later = usage_of(event)
            counts = running_totals(as_object(self._body.get("usage")), later)
            update(self._body, as_object(event.get("delta")))
            self._body["usage"] = counts
            self.finished = self.finished or bool(self._body.get("stop_reason"))
            self.has_final_counts |= self.finished and bool(later)
        elif kind == "message_stop":
            self.finished = self.ended = True
        elif is_error(event):
            raise Fault(event)
        return ""

    def _start(self, index: int | None, block: Json) -> None:
        earlier = self._blocks[self._places[index]] if index in self._places else {}
        if block.get("id") and all(block.get(name) == earlier.get(name) for name in ("id", "name")):
            update(earlier, block)
        else:
            self._places[index] = len(self._blocks)
            self._blocks.append(block)

    def _extend(self, index: int | None, delta: Json) -> str:
        if index not in self._places:
            self._start(index, {"type": "text"})
        block = self._blocks[place := self._places[index]]
        for name, value in delta.items():
            if name == "citation":
                self._citations[place].append(value)
            elif name != "type" and isinstance(value, str):
                self._pieces[place, name].append(value if name == "signature" else self.counted(value))
        self.has_opaque_content |= bool(delta.get("signature"))
        return as_text(delta.get("text")) if block.get("type") == "text" else ""

    def body(self) -> Json:
        blocks = [dict(block) for block in self._blocks]
        for place, citations in self._citations.items():
            blocks[place]["citations"] = as_objects(blocks[place].get("citations")) + as_objects(citations)
        for (place, name), pieces in self._pieces.items():
            block, joined = blocks[place], "".join(pieces)
            if name != "partial_json":
                block[name] = as_text(block.get(name)) + joined
            elif joined.strip() and not (joined == "{}" and block.get("input")):
                block["input"] = (
                    joined_arguments(pieces) if block.get("type") == "tool_use" else as_object(parsed(joined))
                )
        return {**self._body, "content": blocks}
