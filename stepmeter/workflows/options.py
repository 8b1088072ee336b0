"""The keyword arguments that steps share, and their defaults."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from types import NoneType
from typing import Any, TypedDict

from temporalio.api.common.v1 import RetryPolicy as RetryPolicyProto
from temporalio.common import Priority, RetryPolicy
from temporalio.workflow import ActivityCancellationType

from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.messages import Document, Image, Message, Tool
from stepmeter.core.requests import ReasoningEffort
from stepmeter.core.text import well_formed

Prompt = str | Sequence[Message | Mapping[str, Any]]
Tools = Sequence[Tool | Mapping[str, Any]]

MAX_ATTEMPTS = 6
MAX_FALLBACKS = 10
MAX_FAIRNESS_KEY_BYTES = 64
_UNKNOWN_TIMEOUT = re.compile(
    "TemporalTimeout:(?!(StartToClose|ScheduleToStart|ScheduleToClose|Heartbeat|TIMEOUT_TYPE_.*)$)"
)


class StepOptions(TypedDict, total=False):
    model: str | None
    fallbacks: Sequence[str]
    platform_key: bool
    summary: str | None
    local: bool
    wait_for_credits: timedelta | None
    task_queue: str | None
    start_to_close_timeout: timedelta | None
    schedule_to_close_timeout: timedelta | None
    schedule_to_start_timeout: timedelta | None
    heartbeat_timeout: timedelta | None
    retry_policy: RetryPolicy | None
    priority: Priority | None
    cancellation_type: ActivityCancellationType


class PromptOptions(StepOptions, total=False):
    messages: Prompt
    prompt: Prompt
    system: str | None
    max_tokens: int | None
    images: Sequence[Image]
    documents: Sequence[Document]
    temperature: float | None
    tool_choice: str | Mapping[str, Any] | None
    reasoning_effort: ReasoningEffort | None
    cache: bool
    provider_options: Mapping[str, Mapping[str, Any]] | None


@dataclass(frozen=True, kw_only=True)
class Execution:
    """How a step is run, as opposed to what it asks."""

    model: str | None = None
    fallbacks: Sequence[str] = ()
    platform_key: bool = False
    summary: str | None = None
    local: bool = False
    stream: bool = False
    wait_for_credits: timedelta | None = None
    task_queue: str | None = None
    start_to_close_timeout: timedelta | None = None
    schedule_to_close_timeout: timedelta | None = None
    schedule_to_start_timeout: timedelta | None = None
    heartbeat_timeout: timedelta | None = None
    retry_policy: RetryPolicy | None = None
    priority: Priority | None = None
    cancellation_type: ActivityCancellationType = ActivityCancellationType.TRY_CANCEL

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Execution":
        if unknown := options.keys() - cls.__dataclass_fields__.keys():
            raise InvalidRequest(
                f"A step has no option `{min(unknown)}`. Who pays, and a budget, go in `bill_to`; a field of "
                'the provider\'s request goes in `provider_options={"openai": {"top_p": 0.5}}`.'
            )
        return cls(**options)

    def __post_init__(self) -> None:
        if not isinstance(self.fallbacks, list | tuple) or len(self.fallbacks) > MAX_FALLBACKS:
            raise InvalidRequest(f"`fallbacks` must be a list of at most {MAX_FALLBACKS} models.")
        if self.local and (self.stream or self.task_queue or self.heartbeat_timeout):
            raise InvalidRequest("A `local` step cannot have `stream`, `task_queue` or `heartbeat_timeout`.")
        for name, value in vars(self).items():
            if value is not None and name.endswith(("_timeout", "wait_for_credits")):
                checks.duration(name, value)
        checks.optional_label("summary", self.summary)
        for name, kinds in (
            ("retry_policy", (RetryPolicy, NoneType)),
            ("priority", (Priority, NoneType)),
            ("cancellation_type", (ActivityCancellationType,)),
        ):
            if not isinstance(getattr(self, name), kinds):
                raise InvalidRequest(f"`{name}` must be Temporal's `{kinds[0].__name__}`.")
        self._check_command()

    def _check_command(self) -> None:
        """Refuses what Temporal would reject, since it would then retry the workflow's task for ever."""
        if self.task_queue and (not _fits(self.task_queue, 1000) or self.task_queue.startswith("/_sys/")):
            raise InvalidRequest("`task_queue` must be a string of at most 1,000 bytes, not under /_sys/.")
        if self.priority and not self.local:
            key, weight = self.priority.fairness_key or "", self.priority.fairness_weight or 0
            if not (_fits(key, MAX_FAIRNESS_KEY_BYTES) and isinstance(weight, int | float) and weight >= 0):
                raise InvalidRequest(
                    "`priority` takes a string of at most 64 bytes as its `fairness_key`, and a "
                    "`fairness_weight` above zero."
                )
        if self.retry_policy:
            try:
                self.activity_options()["retry_policy"].apply_to_proto(proto := RetryPolicyProto())
                if not self.local and any(map(_UNKNOWN_TIMEOUT.match, proto.non_retryable_error_types)):
                    raise ValueError("Temporal has no such type of timeout")
            except (ValueError, TypeError, AttributeError) as error:
                raise InvalidRequest(
                    f"`retry_policy` is wrong: {error}. It takes timedeltas, and errors by name."
                ) from None

    def activity_options(self) -> dict[str, Any]:
        """What regular and local activities have in common. Retries are always bounded."""
        policy = self.retry_policy or RetryPolicy(maximum_interval=timedelta(seconds=30))
        if not policy.maximum_attempts and not (self.retry_policy and self.schedule_to_close_timeout):
            policy = replace(policy, maximum_attempts=MAX_ATTEMPTS)
        return {
            "start_to_close_timeout": self.start_to_close_timeout
            or timedelta(minutes=1 if self.local else 10),
            "schedule_to_close_timeout": self.schedule_to_close_timeout,
            "schedule_to_start_timeout": self.schedule_to_start_timeout,
            "retry_policy": policy,
            "cancellation_type": self.cancellation_type,
        }


def _fits(text: object, max_bytes: int) -> bool:
    return isinstance(text, str) and well_formed(text) == text and len(text.encode()) <= max_bytes
