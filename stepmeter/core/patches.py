"""Every function of another package that Stepmeter replaces, and every private name that it uses.

A new version of that package may change any of them, so each is checked when it is first needed, which for
Temporal's is when the plugin is made. docs/reference/patches.md lists them.
"""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pkgutil import resolve_name
from typing import Any

from stepmeter.core import wire
from stepmeter.core.errors import ConfigurationError


@dataclass(frozen=True)
class Name:
    owner: str
    """The module, or "module:Class". It is imported only when it is needed."""
    name: str
    used_by: str | None = None
    """For an instance's attribute or a string, which its owner does not show: a method whose code has it."""

    @property
    def package(self) -> str:
        """As pip knows it."""
        return self.owner.replace("google.genai", "google-genai").partition(":")[0].partition(".")[0]

    @property
    def is_imported(self) -> bool:
        return self.owner.partition(":")[0] in sys.modules

    def find(self) -> Any:
        """What the name stands for, or with `used_by` that method. It raises if the package has changed."""
        try:
            found = getattr(resolve_name(self.owner), self.used_by or self.name)
        except (ImportError, AttributeError):
            raise self._missing() from None
        if self.used_by:
            code = inspect.unwrap(found).__code__
            if self.name not in (*code.co_names, *code.co_consts):
                raise self._missing()
        return found

    def replace(self, replacement: object) -> None:
        setattr(resolve_name(self.owner), self.name, replacement)

    def _missing(self) -> ConfigurationError:
        package = self.package
        return ConfigurationError(
            f"Stepmeter needs `{self.name}` in `{self.owner}`, which {package} {version(package)} does not "
            f"have. Upgrade Stepmeter, or install the version of {package} that its constraints.txt names."
        )


_IN_WORKER = "temporalio.worker._workflow_instance"
_RUN = f"{_IN_WORKER}:_WorkflowInstanceImpl"
_STREAM = "temporalio.contrib.workflow_streams:WorkflowStreamClient"

ACTIVITY_DEFINITION = Name(
    "temporalio.activity:_Definition", "__temporal_activity_definition", "from_callable"
)
COMPLETE_ASYNC = Name("temporalio.activity", "_CompleteAsyncError")
HISTORY_MARKERS = Name(_RUN, "_patches_notified", "__init__")
LOCAL_SLOTS = Name("temporalio.worker:WorkerTuner", "_get_local_activity_task_slot_supplier")
METADATA_QUERY = Name(_RUN, "__temporal_workflow_metadata", "__init__")
REGISTER_TASK = Name(_RUN, "_register_task")
STORED_ACTION = Name("temporalio.client:ScheduleActionStartWorkflow", "_from_raw", "__init__")
STREAM_POLL = Name(_STREAM, wire.STREAM_POLL, "subscribe")
STREAM_PUBLISH = Name(_STREAM, wire.STREAM_PUBLISH, "_flush")

OPENAI_HEADERS = Name("openai._base_client:BaseClient", "_custom_headers", "__init__")
ANTHROPIC_HEADERS = Name("anthropic._base_client:BaseClient", OPENAI_HEADERS.name, "__init__")
OPENAI_LOG = Name("openai._base_client", "log")
ANTHROPIC_LOG = Name("anthropic._base_client", "log")

GET_RUNNING_LOOP = Name("asyncio.events", "_get_running_loop")
SET_RUNNING_LOOP = Name("asyncio.events", "_set_running_loop")

CREATE_TASK = Name("asyncio:AbstractEventLoop", "create_task")
THREAD_STARTS = [
    Name("threading:Thread", "__init__"),
    Name("concurrent.futures:ThreadPoolExecutor", "submit"),
]
LOOP_STARTS = [
    Name("asyncio", "run_coroutine_threadsafe"),
    Name("anyio.from_thread", "run"),
    Name("anyio.from_thread", "run_sync"),
]
ANYIO_THREAD_START = Name("anyio.to_thread", "run_sync")
SYNC_TO_ASYNC = Name("asgiref.sync:SyncToAsync", "__call__")
ASYNC_TO_SYNC = Name("asgiref.sync:AsyncToSync", "__call__")
"""These are wrapped once a generator has entered a block: see `workflows/blocks.py`."""
STREAMING_RESPONSES = [
    Name("starlette.responses:StreamingResponse", "__init__"),
    Name("sse_starlette.sse:EventSourceResponse", "__init__"),
    Name("django.http.response:StreamingHttpResponse", "__init__"),
    Name("werkzeug.wrappers.response:Response", "__init__"),
    Name("quart.wrappers.response:Response", "__init__"),
    Name("litestar.response.streaming:Stream", "__init__"),
]
FLASK_STREAM = Name("flask.helpers", "stream_with_context")
"""Those that the application has imported are wrapped as a block begins: see `workflows/covering.py`."""

LITESTAR_DEPENDENCIES = "litestar._kwargs"
FIXTURE_RUNNERS = (
    "pytest",
    "_pytest",
    "pluggy",
    "behave",
    LITESTAR_DEPENDENCIES,
    "dishka",
    "taskiq_dependencies",
)
"""These modules run a generator up to its `yield` so that their own next code is inside its blocks."""

TRANSPORT_FOR_URL = Name("httpx2:Client", "_transport_for_url")
"""Replaced in both kinds of client, of `httpx2` and of the older `httpx`, while `meter_sdk_calls` is on."""

# These three are replaced likewise, once the application has imported their modules.
BOTOCORE_SEND = Name("botocore.httpsession:URLLib3Session", "send")
AIOBOTOCORE_SEND = Name("aiobotocore.httpsession:AIOHTTPSession", "send")
GENAI_USE_AIOHTTP = Name("google.genai._api_client:BaseApiClient", "_use_aiohttp")
GENAI_HTTPX_CLIENT = Name(GENAI_USE_AIOHTTP.owner, "_async_httpx_client", "__init__")
GENAI_SET_UP = Name(GENAI_USE_AIOHTTP.owner, "_websocket_ssl_ctx", "__init__")
"""A client gets this attribute once it has set up its HTTP libraries."""

LITELLM_BAD_REQUEST = Name("litellm.exceptions", "BadRequestError")
LITELLM_BEDROCK_ERROR = Name("litellm.llms.bedrock.common_utils", "BedrockError")

_ASKING = {
    "temporalio.workflow": (
        *("execute_activity", "execute_activity_class", "execute_activity_method"),
        *("execute_local_activity", "execute_local_activity_class", "execute_local_activity_method"),
        *("start_child_workflow", "execute_child_workflow", "signal_with_start_workflow"),
    ),
    f"{_IN_WORKER}:_ChildWorkflowHandle": ("signal",),
    f"{_IN_WORKER}:_ExternalWorkflowHandle": ("signal",),
    "temporalio.workflow._nexus:_NexusClient": ("start_operation", "execute_operation"),
    "temporalio.client:Client": (
        *("start_workflow", "execute_workflow", "create_schedule"),
        *("start_update_with_start_workflow", "execute_update_with_start_workflow"),
        *("start_activity", "start_activity_class", "start_activity_method"),
        *("execute_activity", "execute_activity_class", "execute_activity_method"),
    ),
    "temporalio.client:WorkflowHandle": ("signal", "start_update", "execute_update"),
    "temporalio.client:ScheduleHandle": ("update",),
    "temporalio.client._nexus:_NexusClient": ("start_operation", "execute_operation"),
}
ASKING = [Name(owner, name) for owner, names in _ASKING.items() for name in names]
"""Temporal's coroutine functions that ask for work. No interceptor hears of one until it is awaited."""


def check(package: str) -> None:
    """Raises unless the installed version of the package has every one of its names."""
    for each in (*globals().values(), *ASKING):
        if isinstance(each, Name) and each.owner.startswith((f"{package}.", f"{package}:")):
            each.find()


def wrap_in_place(name: Name, wrap: Callable[[Any], Any]) -> None:
    """Changes the function object itself, so a module that has already imported it gets the change too."""
    function = inspect.unwrap(name.find())
    if "stepmeter_wrapper" in (function.__kwdefaults__ or ()):
        return
    original = type(function)(function.__code__, function.__globals__, None, function.__defaults__)
    original.__kwdefaults__, function.__signature__ = function.__kwdefaults__, inspect.signature(function)

    def forward(*args: Any, stepmeter_wrapper: Any, **kwargs: Any) -> Any:
        return stepmeter_wrapper(*args, **kwargs)

    function.__kwdefaults__ = {**(function.__kwdefaults__ or {}), "stepmeter_wrapper": wrap(original)}
    function.__code__ = forward.__code__
    if inspect.iscoroutinefunction(original):
        as_coroutine_function(function)


def as_coroutine_function(function: Any) -> Any:
    """So that `inspect` and `mock` take a function that returns a coroutine for an `async def`."""
    if hasattr(inspect, "markcoroutinefunction"):
        return inspect.markcoroutinefunction(function)
    # Python 3.11 has only this flag, which has no part in running the code.
    function.__code__ = function.__code__.replace(co_flags=function.__code__.co_flags | inspect.CO_COROUTINE)
    return function
