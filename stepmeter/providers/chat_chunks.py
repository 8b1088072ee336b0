"""Puts a Chat Completions stream back together, allowing for the ways in which compatible hosts differ."""

import json
from collections import defaultdict
from dataclasses import dataclass, field

from stepmeter.providers.chat_completions import ENDING_FIELDS, visible_text
from stepmeter.providers.endings import named_reason
from stepmeter.providers.failures import Fault, is_error
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed, update
from stepmeter.providers.streams import DONE, Assembly
from stepmeter.providers.tokens import usage_of
from stepmeter.providers.tool_arguments import StreamedArguments

_TEXT_FIELDS = ("refusal", "reasoning", "reasoning_content")
_OPAQUE_FIELDS = ("extra_content", "thought_signature", "thinking_blocks", "audio", "images", "function_call")
_MAX_NAME_CHARS = 1024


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
    return {name: part[name] for name in _OPAQUE_FIELDS if part.get(name)}
