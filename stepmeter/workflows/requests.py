"""Turns a step's arguments into JSON, and its outcome into a result. Also used by `invoke`."""

import base64
import json
import re
import struct
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

from pydantic import BaseModel, PydanticUserError, ValidationError

from stepmeter.core import wire
from stepmeter.core.checks import split_model
from stepmeter.core.errors import InvalidOutput, InvalidRequest
from stepmeter.core.messages import Message, Tool, ToolCall
from stepmeter.core.nesting import MAX_LEVELS, nests_deeper
from stepmeter.core.requests import NEEDS_NEWER_WORKER
from stepmeter.core.results import EmbedResult, LlmResult, receipt_fields
from stepmeter.core.text import shorten
from stepmeter.core.wire import Outcome, RequestJson
from stepmeter.workflows.options import Execution, Prompt, Tools

_FENCED = re.compile(r"\s*```(?:json)?(.*)```\s*", re.DOTALL)
# Left out where unused, so that a step without them keeps the JSON, and so the id, that it always had.
_NEWER_ARGUMENTS = ("temperature", "tool_choice", "reasoning_effort", "cache")
_NEWER_PARTS = ("documents", "cache")


def chat_step(
    first: Prompt | None, output: type[BaseModel] | None, tools: Tools, options: dict[str, Any]
) -> tuple[RequestJson, Execution]:
    named = [options.pop(name, None) for name in ("messages", "prompt")]
    prompts = [each for each in (first, *named) if each is not None]
    if len(prompts) != 1:
        raise InvalidRequest(
            "Give one prompt: a string or a list of `Message`s, as the first argument or as `messages`. "
            "Instructions go in `system`."
        )
    try:
        return chat_request(prompts[0], output, tools, options)
    except PydanticUserError as error:
        raise InvalidRequest(f"`output` has no JSON Schema: {error.message}") from None
    except RecursionError:
        raise InvalidRequest("`output` nests too many models for pydantic to write its schema.") from None


def chat_request(
    prompt: Prompt, output: type[BaseModel] | None, tools: Tools, options: Mapping[str, Any]
) -> tuple[RequestJson, Execution]:
    rest = dict(options)
    images, documents = rest.pop("images", ()), rest.pop("documents", ())
    if isinstance(prompt, str):
        messages: list[Any] = [
            _trimmed({"role": "user", "content": prompt, "images": images, "documents": documents})
        ]
    elif isinstance(prompt, list | tuple) and not images and not documents:
        messages = list(prompt)
    else:
        raise InvalidRequest(
            "The prompt is a string, with any `images` and `documents`, or a list of `Message`s with theirs."
        )
    request = {
        name: rest.pop(name, None) for name in ("system", "max_tokens", "provider_options", *_NEWER_ARGUMENTS)
    }
    request |= {
        "messages": messages,
        "tools": (list(map(_tool, tools)) if isinstance(tools, list | tuple) else tools) or None,
        "cache": request["cache"] or None,
    }
    if isinstance(choice := request["tool_choice"], Mapping):
        request["tool_choice"] = _function(choice).get("name", choice)
    if output is not None:
        if output is BaseModel or not (isinstance(output, type) and issubclass(output, BaseModel)):
            raise InvalidRequest("`output` must be a pydantic model class.")
        request["output"] = {"name": output.__name__, "json_schema": output.model_json_schema()}
    plain = as_json({name: value for name, value in request.items() if value is not None})
    return plain, Execution.of(rest)


def id_text(request: RequestJson) -> str | None:
    """What a step's id is made of, if not the request itself. Release 0.2 sent these with one more option."""
    messages, options = request.get("messages", ()), request.get("provider_options", {})
    parts = (each.get(name) for each in messages if isinstance(each, dict) for name in _NEWER_PARTS)
    if isinstance(options, dict) and (any(parts) or not request.keys().isdisjoint(_NEWER_ARGUMENTS)):
        return wire.dumps({**request, "provider_options": {**options, NEEDS_NEWER_WORKER: {}}})
    return None


def _trimmed(message: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in message.items() if value or name not in (*_NEWER_PARTS, "strict")}


def _function(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Chat Completions nests what the other APIs write at the top."""
    return given["function"] if isinstance(given.get("function"), Mapping) else given


def _tool(given: Tool | Mapping[str, Any]) -> Tool | Mapping[str, Any]:
    if not isinstance(given, Mapping):
        return given
    if "name" in given and given.get("type") not in (None, "function", "custom"):
        raise InvalidRequest("`tools` takes functions. Put a provider's own tools in `provider_options`.")
    fields = _function(given).items()
    return {
        ("parameters" if key == "input_schema" else key): value for key, value in fields if value is not None
    }


def as_json(request: Mapping[str, object]) -> RequestJson:
    try:
        plain: RequestJson = json.loads(_ENCODER.encode(request))
        if nests_deeper(plain):
            raise RecursionError
    except (TypeError, ValueError) as error:
        raise InvalidRequest(f"The step's arguments must be JSON values: {error}.") from None
    except RecursionError:
        raise InvalidRequest(f"The step's arguments are nested more than {MAX_LEVELS} levels deep.") from None
    return plain


def _fields(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if is_dataclass(value) and not isinstance(value, type):
        return _trimmed(vars(value)) if isinstance(value, Message | Tool) else vars(value)
    raise TypeError(f"one is of the type {type(value).__name__}")


_ENCODER = json.JSONEncoder(default=_fields, allow_nan=False)


def models_of(execution: Execution) -> list[str | None]:
    first = None if execution.model is None else ":".join(split_model(execution.model))
    return [first, *(":".join(split_model(model)) for model in execution.fallbacks)]


def check_size(text: str, *, has_external_storage: bool) -> None:
    size = len(text.encode())
    if size > wire.MAX_PAYLOAD_BYTES and not has_external_storage:
        raise InvalidRequest(
            f"The step's input is {size:,} bytes, and Temporal's payload limit leaves room for "
            f"{wire.MAX_PAYLOAD_BYTES:,}. Shorten it, pass images by URL, or give the data converter an "
            "`external_storage`."
        )


def llm_result(outcome: Outcome, output: type[BaseModel] | None) -> LlmResult[Any]:
    answer = outcome["answer"]
    calls = [ToolCall(call["id"], call["name"], call["arguments"]) for call in answer["tool_calls"]]
    return LlmResult(
        **receipt_fields(outcome["receipt"]),
        message=Message("assistant", answer["text"], tool_calls=calls, native=answer["native"]),
        finish_reason=answer["finish_reason"],
        refusal=answer["refusal"],
        output=None if output is None or calls else _validated(outcome, output),
    )


def _validated(outcome: Outcome, output: type[BaseModel]) -> BaseModel:
    answer = outcome["answer"]
    text, finish_reason = answer["text"], answer["finish_reason"]
    # Hosts that do not enforce the schema tend to answer in a Markdown code block.
    fenced = _FENCED.fullmatch(text)
    try:
        return output.model_validate_json(fenced[1] if fenced else text)
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, one['loc']))} ({one['msg']})".strip() for one in error.errors()[:3])
        why = shorten("; ".join(problems), 500)
    if finish_reason == "length":
        why = "it was cut off, so raise `max_tokens`"
    elif finish_reason in ("refusal", "content_filter"):
        why = "the model declined to answer"
    raise InvalidOutput(
        f"The answer does not fit {output.__name__}: {why}. The step was charged.",
        {
            "text": (text or answer["refusal"] or "")[:100_000],
            "finish_reason": finish_reason,
            "receipt": outcome["receipt"],
        },
    )


def embed_result(outcome: Outcome) -> EmbedResult:
    packed = map(base64.b64decode, outcome["answer"]["vectors"])
    vectors = [list(struct.unpack(f"<{len(raw) // 4}f", raw)) for raw in packed]
    return EmbedResult(**receipt_fields(outcome["receipt"]), vectors=vectors)
