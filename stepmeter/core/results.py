"""What steps return. They are plain dataclasses, so a workflow can return them as they are."""

from collections.abc import Mapping
from dataclasses import dataclass, field, make_dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

from stepmeter.core.messages import Message, ToolCall
from stepmeter.core.requests import CredentialSource, FinishReason, ProviderType, Usage

OutputT = TypeVar("OutputT", covariant=True)


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """What one answered step used and cost."""

    organization_id: str
    provider: str
    model: str
    model_type: str
    provider_type: ProviderType
    credential_source: CredentialSource
    usage: Usage
    credits: int
    cost_usd: str | None
    """`cost` as text, because Temporal's default converter cannot carry a Decimal."""
    response_time_ms: int
    summary: str | None

    @property
    def cost(self) -> Decimal | None:
        """An estimate of the provider's charge in US dollars; None if it is unknown."""
        return None if self.cost_usd is None else Decimal(self.cost_usd)


@dataclass(frozen=True, kw_only=True)
class LlmResult(Receipt, Generic[OutputT]):
    message: Message
    """The answer, to append to the conversation."""
    finish_reason: FinishReason
    refusal: str | None
    text: str = field(default="", repr=False)
    """The message's content. A field, so that it is in the result's JSON."""
    if TYPE_CHECKING:
        output: OutputT
    else:
        # Temporal's default converter cannot decode a field whose type is a variable.
        output: Any

        def __class_getitem__(cls, output):
            # Nor a generic alias. As a class, `LlmResult[Triage]` is decoded with a `Triage` in it.
            if output in (None, Any) or isinstance(output, TypeVar):
                return cls
            return make_dataclass(cls.__name__, [("output", output)], bases=(cls,), frozen=True, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", self.message.content)

    @property
    def tool_calls(self) -> list[ToolCall]:
        return self.message.tool_calls


@dataclass(frozen=True, kw_only=True)
class EmbedResult(Receipt):
    vectors: list[list[float]] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class RunUsage:
    """A run's answered steps so far."""

    steps: list[Receipt]
    """In the order of their answers. The query returns the last 1,000; the totals cover all."""
    calls: int
    credits: int
    usage: Usage
    cost_usd: str | None

    @property
    def cost(self) -> Decimal | None:
        """The sum of the estimates that are known; None if none is."""
        return None if self.cost_usd is None else Decimal(self.cost_usd)


@dataclass(frozen=True, kw_only=True)
class StreamEvent:
    kind: Literal["text", "restart", "end", "failed"]
    """`text` adds to the step's answer, `restart` voids its text so far, and `end` or `failed` closes it."""
    step: int
    """Counts the streamed steps from 1, in the order in which the reader meets them."""
    summary: str | None = None
    text: str = ""
    result: LlmResult[Any] | None = None
    """On the `end` of `stream_invoke`."""


def receipt_fields(receipt: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments for a `Receipt`, from its JSON. Fields that a later release adds are passed over."""
    known = {name: receipt[name] for name in Receipt.__dataclass_fields__}
    return known | {"usage": Usage(**receipt["usage"])}
