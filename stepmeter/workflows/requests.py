"""Turns a step's arguments into JSON, and its outcome into a result. Also used by `invoke`."""

import base64
import json
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

from pydantic import BaseModel, ValidationError

from stepmeter.core import wire
from stepmeter.core.checks import split_model
from stepmeter.core.errors import InvalidOutput, InvalidRequest
from stepmeter.core.messages import Message, Tool, ToolCall
from stepmeter.core.results import EmbedResult, LlmResult, receipt_fields
from stepmeter.core.text import shorten
from stepmeter.core.wire import Outcome
from stepmeter.workflows.options import Execution, Prompt

_FENCED = re.compile(r"\s*```(?:json)?(.*)```\s*", re.DOTALL)


def chat_request(
    prompt: Prompt, output: type[BaseModel] | None, tools: Sequence[Tool], options: Mapping[str, Any]
) -> tuple[dict[str, Any], Execution]:
    rest = dict(options)
    images = rest.pop("images", ())
    if isinstance(prompt, str):
        messages: list[Any] = [{"role": "user", "content": prompt, "images": images}]
    elif isinstance(prompt, list | tuple) and not images:
        messages = list(prompt)
    else:
        raise InvalidRequest(
            "The prompt is a string, with any `images`, or a list of `Message`s with theirs."
        )
    request = {name: rest.pop(name, None) for name in ("system", "max_tokens", "provider_options")}
    request |= {"messages": messages, "tools": tools or None}
    if output is not None:
        if not (isinstance(output, type) and issubclass(output, BaseModel)):
            raise InvalidRequest("`output` must be a pydantic model class.")
        request["output"] = {"name": output.__name__, "json_schema": output.model_json_schema()}
    return _plain({name: value for name, value in request.items() if value is not None}), Execution.of(rest)


def embed_request(texts: Sequence[str], dimensions: int | None) -> dict[str, Any]:
    return _plain({"texts": [texts] if isinstance(texts, str) else texts, "dimensions": dimensions})


def _plain(request: dict[str, Any]) -> dict[str, Any]:
    try:
        plain: dict[str, Any] = json.loads(_ENCODER.encode(request))
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidRequest(f"The step's arguments must be JSON values: {error}.") from None
    return plain


def _fields(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if is_dataclass(value) and not isinstance(value, type):
        return vars(value)
    raise TypeError(f"one is of the type {type(value).__name__}")


_ENCODER = json.JSONEncoder(default=_fields, allow_nan=False)


def models_of(execution: Execution) -> list[str | None]:
    first = None if execution.model is None else ":".join(split_model(execution.model))
    return [first, *(":".join(split_model(model)) for model in execution.fallbacks)]


def encoded(request: dict[str, Any], *, has_external_storage: bool) -> bytes:
    content = wire.dumps(request).encode()
    if len(content) > wire.MAX_PAYLOAD_BYTES and not has_external_storage:
        raise InvalidRequest(
            f"The step's input is {len(content):,} bytes, and Temporal's payload limit leaves room for "
            f"{wire.MAX_PAYLOAD_BYTES:,}. Shorten it, pass images by URL, or give the data converter an "
            "`external_storage`."
        )
    return content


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
        why = _first_problems(error)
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


def _first_problems(error: ValidationError) -> str:
    problems = [f"{'.'.join(map(str, each['loc']))} ({each['msg']})".strip() for each in error.errors()[:3]]
    return shorten("; ".join(problems), 500)


def embed_result(outcome: Outcome) -> EmbedResult:
    packed = map(base64.b64decode, outcome["answer"]["vectors"])
    vectors = [list(struct.unpack(f"<{len(raw) // 4}f", raw)) for raw in packed]
    return EmbedResult(**receipt_fields(outcome["receipt"]), vectors=vectors)
