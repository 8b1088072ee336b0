"""Gets a refusal past the SDK, and past litellm's router, as the error that it is."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from stepmeter.core import patches
from stepmeter.core.errors import ProviderError, StepmeterError
from stepmeter.integrations.call import Call
from stepmeter.ledger.attempt import Released

_SDK_ERRORS = {"openai": "OpenAIError", "anthropic": "AnthropicError"}


@contextmanager
def passing_through_sdk() -> Iterator[None]:
    """Anthropic's SDK and older OpenAI ones take any error but their own for a lost connection, and retry."""
    try:
        yield
    except StepmeterError as error:
        theirs = (getattr(sys.modules.get(sdk), name, None) for sdk, name in _SDK_ERRORS.items())
        if _is_called_by_litellm():
            _as_bad_request(error, *filter(None, theirs))
        else:
            ours: type = type(error)
            error.__class__ = _also(ours, *filter(None, theirs))
        raise


def raise_if_router_would_blame_platform(call: Call, status: int) -> None:
    """litellm's router would rest the platform's key, for everyone, when one customer's own key fails."""
    result = call.attempt.settled.result()
    if status < 400 or not (call.attempt.admission.saved_key and isinstance(result, Released)):
        return
    if isinstance(result.error, ProviderError) and status not in (400, 413, 422) and _is_called_by_litellm():
        with passing_through_sdk():
            raise result.error


def _is_called_by_litellm() -> bool:
    """A request does not show it, as litellm makes many of its calls with OpenAI's SDK."""
    frame = inspect.currentframe() if "litellm" in sys.modules else None
    while frame and not frame.f_globals.get("__name__", "").startswith("litellm."):
        frame = frame.f_back
    return frame is not None


def _as_bad_request(error: StepmeterError, *theirs: type) -> None:
    """That is the one failure which a router blames on the request, and not on the key that it chose."""
    litellms = patches.LITELLM_BAD_REQUEST.find(), patches.LITELLM_BEDROCK_ERROR.find()
    # litellm reads an error's status and response, and writes to its message and other fields.
    fields = vars(litellms[1](400, error.message)) | vars(litellms[0](error.message, "", ""))
    ours: type = type(error)
    own_fields, message = tuple(vars(error)), error.message
    error.__class__ = _also(ours, *litellms, *theirs, own_fields=own_fields)
    vars(error).update(fields | vars(error) | {"message": message})


@cache
def _also(ours: type, *theirs: type, own_fields: tuple[str, ...] = ()) -> type[Any]:
    def reduce(error: Exception) -> tuple[object, ...]:
        """A task queue or a process pool pickles it, and would not find this class by its name."""
        return ours, error.args, {name: vars(error)[name] for name in own_fields or vars(error)}

    # A class attribute in place of Temporal's read-only property lets `message` be set.
    writable = {"message": ""} if own_fields else {}
    return type(
        ours.__name__, (ours, *theirs), {"__module__": ours.__module__, "__reduce__": reduce, **writable}
    )
