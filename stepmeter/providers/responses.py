"""OpenAI's Responses API."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from stepmeter.core.messages import Message
from stepmeter.core.requests import TOOL_MODES, ChatAnswer, ChatRequest
from stepmeter.providers import prompts
from stepmeter.providers.endings import finish_reason, named_reason, names_failure
from stepmeter.providers.failures import Fault, is_error
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed, updated
from stepmeter.providers.schemas import openai_format
from stepmeter.providers.streams import Assembly
from stepmeter.providers.target import Target
from stepmeter.providers.tokens import measure_response
from stepmeter.providers.tool_arguments import joined_arguments
from stepmeter.providers.turns import chat_answer, native_parts, read_tool_calls

_MIN_OUTPUT_TOKENS = 16
_CONTENT_FIELDS = (
    "encrypted_content",
    "summary",
    "content",
    "name",
    "arguments",
    "input",
    "action",
    "result",
)
_LAST_EVENTS = [f"response.{name}" for name in ("completed", "done", "incomplete", "failed", "cancelled")]

_Name = tuple[str, str, str]
"""An output item's type, the field that identifies it, and that field's value."""


def request_body(target: Target, request: ChatRequest, stream: bool) -> Json:
    request = prompts.adapted(target, request)
    items = [item for message in request.messages for item in _items(target, message)]
    choice = request.tool_choice
    body = prompts.given(
        model=target.model,
        input=items,
        store=False,
        instructions=request.system or None,
        text=request.output and {"format": {"type": "json_schema", **openai_format(request.output)}},
        max_output_tokens=request.max_tokens,
        tools=[{"type": "function", **prompts.function(target, tool)} for tool in request.tools] or None,
        tool_choice=choice if choice in (None, *TOOL_MODES) else {"type": "function", "name": choice},
        temperature=request.temperature,
        reasoning=request.reasoning_effort and {"effort": request.reasoning_effort},
        stream=stream or None,
    )
    body = prompts.merged(body, prompts.options_for(target.provider, request))
    if limit := as_count(body.get("max_output_tokens")):
        body["max_output_tokens"] = max(limit, _MIN_OUTPUT_TOKENS)
    return body


def _items(target: Target, message: Message) -> Iterator[Json]:
    if message.role == "tool":
        answered = prompts.call_id(target, message.tool_call_id)
        yield {"type": "function_call_output", "call_id": answered, "output": _content(target, message)}
    elif parts := native_parts(target, message):
        yield from parts
    else:
        if message.role == "assistant" and message.content:
            # llama.cpp refuses this item without a type.
            yield {"type": "message", "role": "assistant", "content": message.content}
        elif message.content or message.images or message.documents:
            yield {"role": message.role, "content": _content(target, message)}
        for call in message.tool_calls:
            yield {
                "type": "function_call",
                "call_id": prompts.call_id(target, call.id),
                **prompts.called(call),
            }


def _content(target: Target, message: Message) -> str | list[Json]:
    text = prompts.text_of(message)
    if not (message.images or message.documents or (message.cache and text)):
        return text
    parts: list[Json] = [{"type": "input_text", "text": text}] if text else []
    parts += [{"type": "input_image", "image_url": each.url, "detail": "auto"} for each in message.images]
    parts += [
        {"type": "input_file", "filename": each.name, "file_data": each.url}
        if prompts.is_inline(each.url)
        else {"type": "input_file", "file_url": each.url}
        for each in message.documents
    ]
    return prompts.marked(target, message, parts)


def holds_answer(body: Json) -> bool:
    why = as_object(body.get("incomplete_details")).get("reason")
    has_content = any(any(map(item.get, _CONTENT_FIELDS)) for item in as_objects(body.get("output")))
    has_content |= bool(body.get("has_streamed"))
    return has_content and not (body.get("error") or names_failure(body.get("status"), why))


def read_answer(target: Target, sent: Json, body: Json) -> ChatAnswer:
    if body.get("error") or not isinstance(body.get("output"), list):
        raise Fault(body)
    items = as_objects(body["output"])
    messages = [item for item in items if item.get("type") == "message"]
    why = as_text(as_object(body.get("incomplete_details")).get("reason"))
    reason = finish_reason(body.get("status"))
    if reason == "stop" and items and items[-1].get("status") == "incomplete":
        reason = "length"
    named = named_reason(why) if reason == "stop" else finish_reason(why)
    reason = named if named and named != "stop" else reason
    # Commentary says what the model is about to do. It is the text only of a turn that has no other.
    answers = [item for item in messages if item.get("phase") == "final_answer"]
    answers = answers or [item for item in messages if item.get("phase") != "commentary"] or messages
    parts = [part for item in answers for part in as_objects(item.get("content"))]
    text = "".join(as_text(part.get("text")) for part in parts if part.get("type") == "output_text")
    refusal = "".join(as_text(part.get("refusal")) for part in parts)
    functions = [item for item in items if item.get("type") == "function_call"]
    raw = [(item.get("call_id"), item.get("name"), item.get("arguments")) for item in functions]
    calls = read_tool_calls(raw, (sent, as_text(body.get("id"))), cut_off=reason != "stop")
    for item, call in zip(functions, calls, strict=True):
        item["call_id"] = prompts.call_id(target, call.id)
        if not isinstance(parsed(as_text(item.get("arguments"))), dict):
            item |= prompts.called(call)  # Hosts refuse their own doubled or broken arguments.
    # llama.cpp calls a response completed even if it used up the limit, and lacks the field that tells.
    if reason == "stop" and not (calls or refusal or "incomplete_details" in body):
        is_at_limit = measure_response(body).usage.output_tokens == sent.get("max_output_tokens", -1)
        reason = "length" if is_at_limit else reason
    return chat_answer(target, text, calls, reason, refusal, _worth_keeping(items))


def _worth_keeping(items: list[Json]) -> list[Json] | None:
    # With `store` off, the API refuses a reasoning item that is only an id, or that nothing follows.
    kept = [
        i for i in items if i.get("type") != "reasoning" or i.get("encrypted_content") or i.get("content")
    ]
    while kept and kept[-1].get("type") == "reasoning":
        kept.pop()
    opaque = any(item.get("phase") or item.get("type") not in ("message", "function_call") for item in kept)
    return kept if opaque else None


@dataclass
class _Streamed:
    """An output item, as its own events tell it."""

    item: Json
    pieces: list[str] = field(default_factory=list)
    is_done: bool = False

    def merged_with(self, listed: Json) -> Json:
        # An item's own last event wins: only there is its encrypted content sure to be whole.
        versions = (self.item, listed) if self.is_done else (listed, self.item)
        item = updated(versions[1], versions[0])
        if item.get("type") == "function_call":
            # Some hosts leave a placeholder in all but one of these places.
            given = (
                versions[0].get("arguments"),
                joined_arguments(self.pieces),
                versions[1].get("arguments"),
            )
            item["arguments"] = next((each for each in given if each and each != "{}"), item.get("arguments"))
        return item


class ResponseAssembly(Assembly):
    def __init__(self) -> None:
        self._body: Json = {}
        self._streamed: list[_Streamed] = []
        self._places_by_name: dict[_Name, int] = {}
        self._places_by_index: defaultdict[tuple[str, int | None], list[int]] = defaultdict(list)
        self._in_commentary = False

    def add(self, event: Json) -> str:
        kind, delta, item = event.get("type"), self.counted(event.get("delta")), as_object(event.get("item"))
        self.has_opaque_content |= any(map(item.get, _CONTENT_FIELDS)) or "partial_image_b64" in event
        if kind == "response.output_text.delta":
            return "" if self._in_commentary else delta
        if kind == "response.output_item.added":
            self._in_commentary = item.get("phase") == "commentary"
            if item:
                self._find(event, is_new=True).item = item
        elif kind == "response.function_call_arguments.delta":
            self._find(event).pieces.append(delta)
        elif kind == "response.function_call_arguments.done":
            if (arguments := as_text(event.get("arguments"))) not in ("", "{}"):
                self._find(event).pieces = [arguments]
        elif kind == "response.output_item.done":
            streamed = self._find(event)
            announced = streamed.item if item.get("type") == "function_call" else {}
            streamed.item, streamed.is_done = updated(announced, item), True
        elif kind in _LAST_EVENTS:
            self._body = {"status": kind.removeprefix("response."), **as_object(event.get("response"))}
            self.finished = self.ended = self.has_final_counts = True
        elif is_error(event):
            raise Fault(event)
        elif not self.finished:
            self._body = as_object(event.get("response")) or self._body
        return ""

    def _find(self, event: Json, *, is_new: bool = False) -> _Streamed:
        """Some hosts change an item's id with every event, and others give all items one index."""
        index = as_count(event.get("output_index"))
        item = as_object(event.get("item")) or {"type": "function_call", "id": event.get("item_id")}
        named = [self._places_by_name[name] for name in _names(item) if name in self._places_by_name]
        unfinished = self._places_by_index[_type(item), index]
        while unfinished and self._streamed[unfinished[-1]].is_done:
            unfinished.pop()
        if not named and (is_new or not unfinished):
            unfinished.append(len(self._streamed))
            self._streamed.append(_Streamed(item))
        place = max(named) if named else unfinished[-1]
        for name in _names(item)[:1]:
            self._places_by_name[name] = place
        return self._streamed[place]

    def body(self) -> Json:
        # The last event lists the items again, but may leave some out or give them other ids.
        listed = as_objects(self._body.get("output"))
        left_out: list[list[Json]] = [[] for _ in range(len(listed) + 1)]
        """The items that belong before each listed one, and after the last."""
        at = 0
        for streamed, twin in zip(self._streamed, self._twins(listed), strict=True):
            if twin is not None:
                listed[twin], at = streamed.merged_with(listed[twin]), twin + 1
            elif streamed.is_done or streamed.item.get("name"):
                left_out[at].append(streamed.merged_with({}))
            else:
                at = min(at + 1, len(listed))
        items = [item for place, before in enumerate(left_out) for item in before + listed[place : place + 1]]
        # A host may send its words only as deltas, and list no item.
        return {**self._body, "output": items, "has_streamed": self.streamed_bytes > 0}

    def _twins(self, listed: list[Json]) -> list[int | None]:
        """Where each streamed item is listed: under its name, or as the next of its type with a new name."""
        known = {name for each in self._streamed for name in _names(each.item)}
        places: defaultdict[_Name | str, deque[int]] = defaultdict(deque)
        for place, item in enumerate(listed):
            names = _names(item)
            places[names[0] if names and names[0] in known else _type(item)].append(place)
        twins: list[int | None] = []
        for each in self._streamed:
            named = [places[name] for name in _names(each.item) if places[name]]
            found = min(named, key=lambda queue: queue[0], default=places[_type(each.item)])
            twins.append(found.popleft() if found else None)
        return twins


def _type(item: Json) -> str:
    return as_text(item.get("type"))


def _names(item: Json) -> list[_Name]:
    """An item goes by the first of these. Another item that has this name among its own is the same."""
    return [(_type(item), name, str(item[name])) for name in ("id", "call_id") if item.get(name)]
