"""Turns an author's slip with Stepmeter's own names into a failure. Temporal would try the task for ever."""

import asyncio
import inspect
import re
import traceback
from collections.abc import Awaitable
from typing import Any

from temporalio import workflow

from stepmeter.core import messages
from stepmeter.core.errors import InvalidRequest, StepmeterError
from stepmeter.core.requests import Usage
from stepmeter.core.results import Receipt, RunUsage
from stepmeter.core.text import shorten

_ATTRIBUTE = "_stepmeter_latest_step"
_VALUES = (Receipt, RunUsage, Usage, messages.Message, messages.ToolCall)
_RESULTS = re.compile(r"\b(LlmResult|EmbedResult|RunUsage)\b")
_MAKING = re.compile(r"(\w+)\.(\w+)\(\) ")
_AWAIT = (
    "A step is awaited, as in `result = await llm_step(...)`, and gives its whole answer. With "
    "`stream=True`, `read_stream` yields the text outside the workflow."
)


def note_step(coroutine: object) -> None:
    if workflow.in_workflow():
        setattr(asyncio.get_running_loop(), _ATTRIBUTE, coroutine)


async def failing_on_slips(handler: Awaitable[Any]) -> Any:
    """Any other bug still fails only the task, so that the run goes on once it is fixed."""
    try:
        result = await handler
    except Exception as error:
        if workflow.is_failure_exception(error) or (failure := _failure(error)) is None:
            raise
        raise failure from failure.__cause__
    if result is not None and result is _unawaited_step():
        result.close()
        raise InvalidRequest(_AWAIT)
    return result


def _failure(error: Exception) -> Exception | None:
    if isinstance(error, ExceptionGroup):
        # A `TaskGroup`'s errors, which Temporal takes for a bug whatever they are.
        failures = [each for each in map(_failure, error.exceptions) if each]
        ours = next(filter(StepmeterError.find, failures), None)
        is_ours = ours or hasattr(asyncio.get_running_loop(), _ATTRIBUTE)
        return (ours or failures[0]) if is_ours and len(failures) == len(error.exceptions) else None
    if workflow.is_failure_exception(error):
        return error
    if (remedy := _remedy(error)) is None:
        return None
    slip = InvalidRequest(f"{shorten(str(error), 300).rstrip('.')}. {remedy}")
    slip.__cause__ = error
    return slip


def _remedy(error: Exception) -> str | None:
    frames = [each for each, _ in traceback.walk_tb(error.__traceback__)]
    if not frames:  # A group can be made of errors that were never raised.
        return None
    frame = frames[-1]
    if maker := next((each for each in frames if each.f_globals is vars(messages)), None):
        owner, _, name = maker.f_code.co_qualname.partition(".")
        return _usage(getattr(messages, owner, None), name)
    is_in_our_code = frame.f_globals.get("__name__", "").startswith("stepmeter.")
    if is_in_our_code or not isinstance(error, TypeError | AttributeError):
        return None
    if "coroutine" in str(error) and (step := _unawaited_step()):
        step.close()
        return _AWAIT
    if isinstance(value := getattr(error, "obj", None), _VALUES):
        return f"It has {', '.join(name for name in dir(value) if not name.startswith('_'))}."
    if isinstance(error, TypeError) and _RESULTS.search(str(error)):
        return "A result is a plain object: read its fields, such as `.text`, `.output` or `.vectors`."
    if making := _MAKING.match(str(error)):
        # The name may be that of a class of the author's own.
        scope = vars(frame.f_globals["stepmeter"]) if "stepmeter" in frame.f_globals else {}
        return _usage(frame.f_globals.get(making[1]) or scope.get(making[1]), making[2])
    return None


def _usage(kind: Any, method: str) -> str | None:
    if getattr(kind, "__module__", None) != messages.__name__:
        return None
    function = kind if method == "__init__" else getattr(kind, method)
    parameters = inspect.signature(function).parameters.values()
    listed = ", ".join(f"{each.name}: {inspect.formatannotation(each.annotation)}" for each in parameters)
    return f"Write `{function.__qualname__}({listed.replace(f'{messages.__name__}.', '')})`."


def _unawaited_step() -> Any:
    step = getattr(asyncio.get_running_loop(), _ATTRIBUTE, None)
    return step if step and inspect.getcoroutinestate(step) == inspect.CORO_CREATED else None
