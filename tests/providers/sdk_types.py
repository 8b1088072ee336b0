"""Checks a JSON value against the SDKs' TypedDicts. Unlike pydantic, it refuses unknown fields."""

import collections.abc
import types
import typing
from functools import cache

import typing_extensions as te
from anthropic.types import message_create_params as messages
from openai.types.chat import completion_create_params as chat
from openai.types.embedding_create_params import EmbeddingCreateParams
from openai.types.responses import response_create_params as responses

_PARAMS = {
    "responses": responses.ResponseCreateParamsNonStreaming | responses.ResponseCreateParamsStreaming,
    "messages": messages.MessageCreateParamsNonStreaming | messages.MessageCreateParamsStreaming,
    "chat_completions": chat.CompletionCreateParamsNonStreaming | chat.CompletionCreateParamsStreaming,
    "embeddings": EmbeddingCreateParams,
}


def fits_sdk(api, body):
    return _fits(body, _PARAMS[api])


@cache
def _fields(typed_dict):
    # `__required_keys__` is wrong under the SDKs' postponed annotations.
    hints = te.get_type_hints(typed_dict, include_extras=True)
    return hints, {name for name, hint in hints.items() if te.get_origin(hint) is te.Required}


def _fits(value, hint):
    origin, arguments = te.get_origin(hint), te.get_args(hint)
    if isinstance(hint, te.TypeAliasType):
        return _fits(value, hint.__value__)
    if origin in (te.Required, te.NotRequired, te.Annotated):
        return _fits(value, arguments[0])
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, option) for option in arguments)
    if origin in (typing.Literal, te.Literal):
        return any(value == option and type(value) is type(option) for option in arguments)
    if te.is_typeddict(hint):
        hints, required = _fields(hint)
        return (
            isinstance(value, dict)
            and required <= value.keys() <= hints.keys()
            and all(_fits(item, hints[name]) for name, item in value.items())
        )
    if origin in (dict, collections.abc.Mapping):
        return isinstance(value, dict) and all(_fits(item, arguments[1]) for item in value.values())
    if origin is not None and issubclass(origin, collections.abc.Iterable):
        return isinstance(value, list) and all(_fits(item, arguments[0]) for item in value)
    return hint in (object, typing.Any) or type(value) is hint or (hint is float and type(value) is int)
