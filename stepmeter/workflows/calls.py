"""Takes a step from the line that asks for it: its payer at once, and its arguments."""

import inspect
import sys
from collections.abc import Callable, Coroutine
from functools import update_wrapper
from typing import Any, TypeVar, cast

from pydantic import BaseModel, PydanticUserError

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.wire import Payer, RequestJson
from stepmeter.workflows import requests
from stepmeter.workflows.options import ChatOptions, Execution, Prompt, Tools
from stepmeter.workflows.payer import Block, current_payer
from stepmeter.workflows.slips import note_step

FunctionT = TypeVar("FunctionT", bound=Callable[..., Coroutine[Any, Any, Any]])


def paid_where_called(function: FunctionT) -> FunctionT:
    """A coroutine's body runs where it is awaited, which may be after its `bill_to` has ended."""

    def call(*args: Any, **kwargs: Any) -> Any:
        payer = current_payer()
        # Made only once it runs: one that waited inside a cancelled task would warn that it never ran.
        return _paid_by(payer, function, args, kwargs) if payer else function(*args, **kwargs)

    return _in_place_of(function, call)


def step_function(function: FunctionT) -> FunctionT:
    """Also refuses wrong arguments, whose TypeError would have the workflow's task retried for ever."""
    paid = paid_where_called(function)

    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            function(*args, **kwargs).close()
        except TypeError as error:
            raise InvalidRequest(f"{error}. Every argument after the first goes by name.") from None
        note_step(step := paid(*args, **kwargs))
        return step

    return _in_place_of(function, call)


def _in_place_of(function: FunctionT, call: Callable[..., Any]) -> FunctionT:
    """So that `inspect` and `mock` still see a coroutine function."""
    if sys.version_info >= (3, 12):
        inspect.markcoroutinefunction(call)
    else:
        # The flag is all that they read, and it has no part in running the code.
        call.__code__ = call.__code__.replace(co_flags=call.__code__.co_flags | inspect.CO_COROUTINE)
    return cast(FunctionT, update_wrapper(call, function))


async def _paid_by(payer: Payer, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    with Block(payer, is_lent=True):
        return await function(*args, **kwargs)


class PromptOptions(ChatOptions, total=False):
    messages: Prompt
    prompt: Prompt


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
        return requests.chat_request(prompts[0], output, tools, options)
    except PydanticUserError as error:
        raise InvalidRequest(f"`output` has no JSON Schema: {error.message}") from None
