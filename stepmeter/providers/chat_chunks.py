"""Puts a Chat Completions stream back together, allowing for the ways in which compatible hosts differ."""

import json
from collections import defaultdict

from stepmeter.providers.chat_completions import visible_text
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed
from stepmeter.providers.streams import DONE, Assembly
from stepmeter.providers.tokens import chat_counts, measure_chat
from stepmeter.providers.turns import joined_arguments

_TEXT_FIELDS = ("refusal", "reasoning", "reasoning_content")
_ENDING_FIELDS = ("finish_reason", "native_finish_reason")
_SIGNATURE_FIELDS = ("extra_content", "thought_signature")


class ChatAssembly(Assembly):
    def __init__(self) -> None:
        self._body: Json = {}
        self._signatures: Json = {}
        self._pieces: defaultdict[str, list[str]] = defaultdict(list)
        self._details: list[Json] = []
        self._calls: list[Json] = []
        self._open_calls: dict[int | None, Json] = {}
        self._ending: Json = {}

    def add(self, event: Json) -> str:
        if event is DONE:
            # Some hosts name no reason. A proxy sends [DONE] after a broken stream too, but no counts.
            self.ended, self.finished = True, self.finished or "usage" in self._body
        self._body |= {name: event[name] for name in ("id", "model", "service_tier") if event.get(name)}
        if counts := chat_counts(event):
            # A later chunk may repeat the counts, add to them, or hold only zeros.
            earlier = self._body.get("usage", {})
            self._body["usage"] = counts | earlier | {name: count for name, count in counts.items() if count}
        choice = next(iter(as_objects(event.get("choices"))), {})
        if event.get("error") or choice.get("error"):
            raise Fault(event if event.get("error") else choice, usage=measure_chat(self._body).usage)
        # Alibaba writes the missing reason as a word.
        if choice.get("finish_reason") not in (None, "", "null"):
            # The first reason that is no ordinary stop stands: proxies add a "stop" of their own.
            if self._ending.get("finish_reason", "stop") == "stop":
                self._ending |= {name: choice[name] for name in _ENDING_FIELDS if choice.get(name)}
            self.finished = True
        delta = as_object(choice.get("delta"))
        for name in _TEXT_FIELDS:
            if isinstance(delta.get(name), str):
                self._pieces[name].append(self.counted(delta[name]))
        # Only an SDK's own caller asks for these. They count, so that leaving their stream is not free.
        self.counted(as_object(delta.get("function_call")).get("arguments"))
        self.counted(as_object(delta.get("audio")).get("transcript"))
        self._signatures |= _signatures(delta)
        for detail in as_objects(delta.get("reasoning_details")):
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
            or any(last.get(key) != detail.get(key) for key in ("type", "index"))
        ):
            self._details.append(detail)
            return
        for name, value in detail.items():
            if value:
                last[name] = (
                    as_text(last.get(name)) + as_text(value) if name in ("text", "summary") else value
                )

    def _add_to_call(self, piece: Json) -> None:
        index, function = as_count(piece.get("index")), as_object(piece.get("function"))
        call = self._open_calls.get(index)
        if call is None or _starts_another(call, piece):
            # A call that is sent again, whole, may come under another index.
            again = (each for each in self._calls if _is_repeated(each, piece))
            if (call := next(again, None)) is None:
                call = {"id": "", "name": "", "pieces": []}
                self._calls.append(call)
            self._open_calls[index] = call
        arguments = function.get("arguments")
        call |= {
            "id": call["id"] or piece.get("id"),
            "name": call["name"] or function.get("name"),
            **_signatures(piece),
        }
        call["pieces"].append(
            self.counted(json.dumps(arguments) if isinstance(arguments, dict) else arguments)
        )

    def body(self) -> Json:
        message: Json = {name: "".join(pieces) for name, pieces in self._pieces.items()}
        calls = [
            {**call, "function": {"name": call["name"], "arguments": joined_arguments(call["pieces"])}}
            for call in self._calls
        ]
        message |= {**self._signatures, "reasoning_details": self._details, "tool_calls": calls}
        return {**self._body, "choices": [{"message": message, **self._ending}]}


def _signatures(part: Json) -> Json:
    return {name: part[name] for name in _SIGNATURE_FIELDS if part.get(name)}


def _starts_another(call: Json, piece: Json) -> bool:
    """Gemini gives parallel calls the same index or none, and at times no id."""
    if not as_object(piece.get("function")).get("name"):
        return False
    if piece.get("id") and call["id"]:
        return bool(piece["id"] != call["id"])
    if call["id"] and piece["function"]["name"] == call["name"] and "id" not in piece:
        # The name is repeated with the real arguments, or with the same ones again.
        return _so_far(call) not in (None, {}, parsed(as_text(piece["function"].get("arguments"))))
    return _so_far(call) is not None


def _is_repeated(call: Json, piece: Json) -> bool:
    function = as_object(piece.get("function"))
    is_same = call["id"] and (call["id"], call["name"]) == (piece.get("id"), function.get("name"))
    return bool(is_same and _so_far(call) and _so_far(call) == parsed(as_text(function.get("arguments"))))


def _so_far(call: Json) -> object:
    return parsed(joined_arguments(call["pieces"]))
