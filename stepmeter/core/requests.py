"""What is asked of a provider and what it answers, in the same terms for every API."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

from stepmeter.core.messages import Message, Tool

Api = Literal["responses", "messages", "chat_completions", "gemini", "converse"]
ProviderType = Literal["SYSTEM", "CUSTOM"]
CredentialSource = Literal["SYSTEM", "MODEL_SPECIFIC", "LOAD_BALANCED", "CUSTOM"]
FinishReason = Literal["stop", "tool_calls", "length", "refusal", "content_filter", "pause"]
ReasoningEffort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]

DEFAULT_MAX_TOKENS = 4096
"""Sent where an API demands a limit and the step names none."""
TOOL_MODES = ("auto", "none", "required")
NEEDS_NEWER_WORKER = "(this step needs a newer Stepmeter worker)"
"""A key of `provider_options` that release 0.2 sends, and that means nothing any more."""


@dataclass(frozen=True)
class Usage:
    """Token counts. Input includes the cache counts, output includes reasoning, and None is unknown."""

    input_tokens: int | None = None
    output_tokens: int | None = None
    cache_read_tokens: int | None = None
    cache_write_tokens: int | None = None
    reasoning_tokens: int | None = None

    @property
    def total_tokens(self) -> int | None:
        return _add(self.input_tokens, self.output_tokens)

    def __add__(self, other: Self) -> "Usage":
        """The sum of what is known."""
        return Usage(*(_add(mine, getattr(other, name)) for name, mine in vars(self).items()))


def _add(left: int | None, right: int | None) -> int | None:
    return None if left is None and right is None else (left or 0) + (right or 0)


@dataclass(frozen=True)
class OutputSchema:
    name: str
    json_schema: dict[str, Any]


@dataclass(frozen=True)
class ChatRequest:
    messages: list[Message]
    system: str | None = None
    max_tokens: int | None = None
    output: OutputSchema | None = None
    tools: list[Tool] = field(default_factory=list)
    provider_options: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By provider name: extra fields for the request body."""
    temperature: float | None = None
    tool_choice: str | None = None
    """One of `TOOL_MODES`, or the name of the tool to call."""
    reasoning_effort: ReasoningEffort | None = None
    cache: bool = False

    def __post_init__(self) -> None:
        self.provider_options.pop(NEEDS_NEWER_WORKER, None)

    @property
    def forces_tool(self) -> bool:
        return self.tool_choice not in (None, "auto", "none")


@dataclass(frozen=True)
class EmbedRequest:
    texts: list[str]
    dimensions: int | None = None


@dataclass(frozen=True)
class ChatAnswer:
    message: Message
    finish_reason: FinishReason
    refusal: str | None = None


@dataclass(frozen=True)
class EmbedAnswer:
    vectors: list[str]
    """Little-endian float32 in base64, in the order of the texts: a quarter of the size of JSON numbers."""
