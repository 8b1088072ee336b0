"""Where one call goes, and what comes back from it."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Generic, TypeVar

from stepmeter.core.requests import ProviderType, Usage
from stepmeter.settings.providers import Provider

AnswerT = TypeVar("AnswerT")


@dataclass(frozen=True)
class Target:
    provider: str
    config: Provider
    model: str
    provider_type: ProviderType
    key: str | None = field(repr=False)
    """None for a host that takes no key, and for a `platform_credential`."""
    timeout_seconds: float = 600

    @property
    def cloud_identity(self) -> str | None:
        """The provider's `platform_credential`, if that is what pays for this call."""
        return (
            self.config.platform_credential if self.provider_type == "SYSTEM" and self.key is None else None
        )

    def is_on(self, *hosts: str) -> bool:
        return self.config.is_on(self.provider, *hosts)


@dataclass(frozen=True)
class Measurement:
    """What a call consumed, as far as its price depends on it."""

    usage: Usage = field(default_factory=Usage)
    response_model: str | None = None
    price_units: dict[str, int] = field(default_factory=dict)
    """Further genai-prices units, such as `web_searches`. `cache_write_1h_tokens` counts all long writes."""
    price_context: dict[str, str] = field(default_factory=dict)
    stated_cost: Decimal | None = None
    """What the host says that the call cost, in US dollars."""
    parts: tuple["Measurement", ...] = ()
    """If other models did some of the work: each model's share, to be priced in place of the whole."""
    is_image_tool: bool = False
    is_estimated: bool = False
    """Whether some of the counts are our own estimate, because a stream stopped before its final counts."""
    quantity: Decimal | None = None
    """The units that the call used, such as pages, images, characters or seconds."""


@dataclass(frozen=True)
class Reply(Generic[AnswerT]):
    answer: AnswerT
    measurement: Measurement
