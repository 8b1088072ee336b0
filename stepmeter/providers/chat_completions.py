"""The Chat Completions API, as OpenAI and the hosts compatible with it speak it."""

import json
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from stepmeter.core.messages import Message
from stepmeter.core.requests import TOOL_MODES, ChatAnswer, ChatRequest
from stepmeter.providers import prompts
from stepmeter.providers.endings import finish_reason, named_reason, names_failure
from stepmeter.providers.failures import Fault, is_error
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed, update
from stepmeter.providers.models import is_openai_reasoner
from stepmeter.providers.schemas import openai_format
from stepmeter.providers.streams import DONE, Assembly
from stepmeter.providers.target import Target
from stepmeter.providers.tokens import usage_of
from stepmeter.providers.tool_arguments import StreamedArguments
from stepmeter.providers.turns import chat_answer, native_parts, read_tool_calls

ENDING_FIELDS = ("finish_reason", "native_finish_reason")
USAGE_OPTIONS = {"include_usage": True}

_OPAQUE_FIELDS = ("reasoning", "reasoning_content", "reasoning_details", "extra_content", "thought_signature")
_TEXT_FIELDS = ("refusal", "reasoning", "reasoning_content")
_OPAQUE_DELTAS = ("extra_content", "thought_signature", "thinking_blocks", "audio", "images", "function_call")
_MAX_NAME_CHARS = 1024


def request_body(target: Target, request: ChatRequest, stream: bool) -> Json:
    request = prompts.adapted(target, request)
    system = [Message("system", request.system)] if request.system else []
    choice, output = request.tool_choice, request.output
    is_openai = target.provider == "openai" or is_openai_reasoner(target.model)
    limit_field = "max_completion_tokens" if is_openai else "max_tokens"
    body = prompts.given(
        model=target.model,
        messages=_turns(target, [*system, *request.messages]),
        response_format=output and {"type": "json_schema", "json_schema": openai_format(output)},
        **{target.config.max_tokens_field or limit_field: request.max_tokens},
        tools=[{"type": "function", "function": prompts.function(target, tool)} for tool in request.tools]
        or None,
        tool_choice=choice
        if choice in (None, *TOOL_MODES)
        else {"type": "function", "function": {"name": choice}},
        temperature=request.temperature,
        reasoning_effort=request.reasoning_effort,
    )
    if stream:
        body |= {"stream": True, "stream_options": USAGE_OPTIONS}
    return prompts.merged(body, prompts.options_for(target.provider, request))


def _turns(target: Target, messages: list[Message]) -> list[Json]:
    turns: list[Json] = []

    def add(message: Message) -> None:
        if message.role == "user" and turns and turns[-1]["role"] == "tool" and prompts.is_mistral(target):
            turns.append({"role": "assistant", "content": "Done."})  # Mistral refuses a user turn here.
        turns.append({"role": message.role, "content": _content(target, message)})

    # A tool result cannot hold a file here, so its files follow the last result as a user turn.
    files = Message("user")
    for message, following in zip(messages, [*messages[1:], None], strict=True):
        if message.role == "tool":
            add(replace(message, content=prompts.text_of(message), images=[], documents=[]))
            turns[-1]["tool_call_id"] = prompts.call_id(target, message.tool_call_id)
            files.images.extend(message.images)
            files.documents.extend(message.documents)
            if (files.images or files.documents) and (following is None or following.role != "tool"):
                add(files)
                files = Message("user")
        elif message.role == "assistant":
            if message.content or message.tool_calls:
                turns.append(_assistant_turn(target, message))
        elif message.content or message.images or message.documents:
            add(message)
    return turns


def _content(target: Target, message: Message) -> str | list[Json]:
    if not (message.images or message.documents or (message.cache and message.content)):
        return message.content
    parts: list[Json] = [{"type": "text", "text": message.content}] if message.content else []
    parts += [{"type": "image_url", "image_url": {"url": each.url}} for each in message.images]
    parts += [
        {"type": "file", "file": {"filename": each.name, "file_data": each.url}} for each in message.documents
    ]
    return prompts.marked(target, message, parts)


def _assistant_turn(target: Target, message: Message) -> Json:
    turn: Json = {"role": "assistant", "content": _content(target, message) or None}
    calls: list[Json] = [
        {"id": prompts.call_id(target, call.id), "type": "function", "function": prompts.called(call)}
        for call in message.tool_calls
    ]
    native = native_parts(target, message) or []
    for part, opaque in zip([turn, *calls], native, strict=False):
        part.update(opaque)
    if calls and not native and "gemini" in target.model and target.is_on("google", "gemini"):
        # Gemini refuses a call that it did not sign, unless it bears this documented placeholder.
        calls[0]["extra_content"] = {"google": {"thought_signature": "skip_thought_signature_validator"}}
    if calls and target.is_on("deepseek", "moonshot"):
        turn.setdefault("reasoning_content", " ")  # Their thinking models refuse a call without any.
    return {**turn, "tool_calls": calls} if calls else turn


def visible_text(content: Any) -> str:
    """Mistral's reasoning models send a list of thinking and text parts."""
    texts = (as_text(part.get("text")) for part in as_objects(content) if part.get("type") == "text")
    return as_text(content) or "".join(texts)


def holds_answer(body: Json) -> bool:
    return not body.get("error") and any(
        any(value for name, value in as_object(choice.get("message")).items() if name != "role")
        for choice in as_objects(body.get("choices"))
        if not (choice.get("error") or names_failure(*map(choice.get, ENDING_FIELDS)))
    )


def read_answer(target: Target, sent: Json, body: Json) -> ChatAnswer:
    choice = next(iter(as_objects(body.get("choices"))), {})
    if body.get("error") or choice.get("error") or not (choice.get("message") or choice.get("finish_reason")):
        raise Fault(choice if choice.get("error") else body)
    reason = finish_reason(*map(choice.get, ENDING_FIELDS))
    message = as_object(choice.get("message"))
    uses = as_objects(message.get("tool_calls"))
    functions = [(use.get("id"), as_object(use.get("function"))) for use in uses]
    raw = [(given_id, each.get("name"), each.get("arguments")) for given_id, each in functions]
    calls = read_tool_calls(raw, (sent, as_text(body.get("id"))), cut_off=reason != "stop")
    opaque = [
        {name: part[name] for name in _OPAQUE_FIELDS if _is_set(part, name)} for part in (message, *uses)
    ]
    text, refusal = visible_text(message.get("content")), as_text(message.get("refusal"))
    if choice.get("finish_reason") == "tool_calls" and not (calls or text or refusal):
        raise Fault("the answer ended with tool_calls, and holds none", "server")
    return chat_answer(target, text, calls, reason, refusal, opaque if any(opaque) else None)


def _is_set(part: Json, name: str) -> bool:
    if name == "reasoning" and part.get("reasoning_details"):
        return False  # OpenRouter sends the same words in both.
    # DeepSeek wants `reasoning_content` back even when it is empty.
    return bool(part.get(name)) or (name == "reasoning_content" and part.get(name) == "")


@dataclass
class _Call:
    id: str = ""
    name: str = ""
    arguments: StreamedArguments = field(default_factory=StreamedArguments)
    opaque: Json = field(default_factory=dict)


@dataclass
class _Detail:
    """One of the `reasoning_details`, and the pieces that later chunks have added to its texts."""

    fields: Json
    pieces: dict[str, list[str]] = field(default_factory=dict)

    def whole(self) -> Json:
        texts = {name: as_text(self.fields.get(name)) + "".join(each) for name, each in self.pieces.items()}
        return self.fields | texts


class ChatAssembly(Assembly):
    """Puts a stream back together, allowing for the ways in which compatible hosts differ."""

    def __init__(self) -> None:
        self._body: Json = {}
        self._opaque: Json = {}
        self._pieces: defaultdict[str, list[str]] = defaultdict(list)
        self._details: list[_Detail] = []
        self._calls: list[_Call] = []
        self._open_calls: dict[int | None, _Call] = {}
        self._calls_by_id: dict[str, _Call] = {}
        self._ending: Json = {}
        self._finished_choices: set[int | None] = set()
        self._has_last_counts = False

    def add(self, event: Json) -> str:
        if event is DONE:
            # Some hosts name no reason. A proxy sends [DONE] after a broken stream too, but no last counts.
            self.ended, self.finished = True, bool(self._finished_choices) or self._has_last_counts
        choices = as_objects(event.get("choices"))[: self.choices] or [{}]
        self._body |= {name: event[name] for name in ("id", "model", "service_tier") if event.get(name)}
        counts, had_counts = usage_of(event), "usage" in self._body
        if counts:
            update(self._body, {"usage": counts})
            self._has_last_counts = True
        if failure := event if is_error(event) else next((c for c in choices if c.get("error")), None):
            raise Fault(failure)
        text = "".join(self._add_choice(choice, bool(counts) and not had_counts) for choice in choices)
        self.has_final_counts |= self.finished and (bool(counts) or self.ended)
        return text

    def _add_choice(self, choice: Json, has_first_counts: bool) -> str:
        delta = as_object(choice.get("delta") or (None if self.streamed_bytes else choice.get("message")))
        if delta.get("content") or delta.get("tool_calls"):
            self._has_last_counts = has_first_counts
        # Alibaba writes the missing reason as a word.
        if choice.get("finish_reason") not in (None, "", "null"):
            # The first reason that is no ordinary stop stands: proxies add a "stop" of their own.
            if named_reason(self._ending.get("finish_reason")) == "stop":
                self._ending |= {name: choice[name] for name in ENDING_FIELDS if choice.get(name)}
            self._finished_choices.add(as_count(choice.get("index")))
            self.finished |= len(self._finished_choices) >= self.choices
        for name in _TEXT_FIELDS:
            if isinstance(delta.get(name), str):
                self._pieces[name].append(self.counted(delta[name]))
        # Only an SDK's own caller asks for these. They count, so that leaving their stream is not free.
        self.counted(as_object(delta.get("function_call")).get("arguments"))
        self.counted(as_object(delta.get("audio")).get("transcript"))
        self._opaque |= _opaque(delta)
        self.has_opaque_content |= bool(self._opaque)
        # Mistral sends its reasoning as parts of the content.
        for part in as_objects(delta.get("content")):
            self.counted(visible_text(part.get("thinking")))
        for detail in as_objects(delta.get("reasoning_details")):
            if not delta.get("reasoning"):  # OpenRouter sends the same words in both.
                self.counted(detail.get("text") or detail.get("summary"))
            self.has_opaque_content |= bool(detail.get("data") or detail.get("signature"))
            self._add_detail(detail)
        for piece in as_objects(delta.get("tool_calls")):
            self._add_to_call(piece)
        text = self.counted(visible_text(delta.get("content")))
        self._pieces["content"].append(text)
        return text

    def _add_detail(self, detail: Json) -> None:
        last = self._details[-1] if self._details else None
        if (
            last is None
            or "data" in detail
            or any(last.fields.get(key) != detail.get(key) for key in ("type", "index"))
        ):
            self._details.append(_Detail(detail))
            return
        for name, value in detail.items():
            if value and name in ("text", "summary"):
                last.pieces.setdefault(name, []).append(as_text(value))
            elif value:
                last.fields[name] = value

    def _add_to_call(self, piece: Json) -> None:
        index, function = as_count(piece.get("index")), as_object(piece.get("function"))
        call_id, name, given = (
            as_text(piece.get("id")),
            as_text(function.get("name")),
            function.get("arguments"),
        )
        arguments = self.counted(json.dumps(given) if isinstance(given, dict) else given)
        call = self._continued(index, call_id, name, arguments)
        if call is None:
            self._calls.append(call := _Call())
        self._open_calls[index] = call
        if call_id and not call.id:
            call.id, self._calls_by_id[call_id] = call_id, call
        call.name = name if name.startswith(call.name) else (call.name + name)[:_MAX_NAME_CHARS]
        call.arguments.add(arguments)
        self.has_opaque_content |= bool(name)
        call.opaque |= _opaque(piece)

    def _continued(self, index: int | None, call_id: str, name: str, arguments: str) -> _Call | None:
        """The call that a piece belongs to. Hosts repeat, change and leave out both index and id."""
        call, twin = self._open_calls.get(index), self._calls_by_id.get(call_id)
        if not name:
            if call and call_id in ("", call.id):
                return call
            return twin or call or (self._calls[-1] if self._calls and not call_id and arguments else None)
        if call is None or (twin and call.id != call_id):
            # A call that is sent again, whole, may come under another index.
            again = parsed(arguments)
            return (
                twin
                if twin and twin.name == name and again and twin.arguments.so_far() in ({}, again)
                else None
            )
        if not call.name or (twin and call.name == name):
            return call
        if call.name != name:
            is_rest_of_name = call.id and call_id in ("", call.id) and not call.arguments.has_begun
            return call if is_rest_of_name else None
        if call.id and not call_id:
            return call if call.arguments.so_far() in (None, {}, parsed(arguments)) else None
        # Gemini gives parallel calls one index, and others give each piece of a call a new id.
        return call if call.arguments.so_far() is None and (arguments or call.arguments.has_begun) else None

    def body(self) -> Json:
        message: Json = {name: "".join(pieces) for name, pieces in self._pieces.items()}
        calls = [
            {"id": call.id, "function": {"name": call.name, "arguments": call.arguments.text()}} | call.opaque
            for call in self._calls
            if call.id or call.name
        ]
        details = [each.whole() for each in self._details]
        message |= {**self._opaque, "reasoning_details": details, "tool_calls": calls}
        return {**self._body, "choices": [{"message": message, **self._ending}]}


def _opaque(part: Json) -> Json:
    return {name: part[name] for name in _OPAQUE_DELTAS if part.get(name)}
