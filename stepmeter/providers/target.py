"""Where one call goes, and what comes back from it."""

from dataclasses import dataclass, field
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
    """None only for a host that takes no key."""
    timeout_seconds: float = 600


@dataclass(frozen=True)
class Measurement:
    """What a call consumed, as far as its price depends on it."""

    usage: Usage = field(default_factory=Usage)
    response_model: str | None = None
    price_units: dict[str, int] = field(default_factory=dict)
    """Further genai-prices units, such as `cache_write_1h_tokens` and `web_searches`."""
    price_context: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Reply(Generic[AnswerT]):
    answer: AnswerT
    measurement: Measurement
