"""Who answers the demo's steps: the stand-in provider, or the real ones."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.messages import ToolCall
from stepmeter.settings import Settings
from stepmeter.testing.provider import Answer, ProviderRequest, StandInProvider

_MODELS = {"openai": "openai:gpt-6-luna", "anthropic": "anthropic:claude-haiku-5-5"}

# By the first word of the prompt.
_ANSWERS = {
    "Classify": json.dumps({"category": "billing", "priority": "high"}),
    "Summarise": "Invoice #20417 was charged twice, at $480 each. The customer needs a refund by Friday.",
    "Draft": (
        "Sorry about the double charge on invoice #20417. We have refunded the second $480, "
        "and it should reach your card before Friday."
    ),
    "Review": json.dumps({"approved": True, "reason": "It is polite and gives the amount and the date."}),
    "Write": "Refunded a duplicate $480 charge on invoice #20417.",
    "Thank": "Thanks for letting us know that the refund arrived!",
    "Where": "Order 7731 left our warehouse on Monday, and arrives tomorrow.",
}
_TOOL_CALLS = (
    ToolCall("call_1", "find_order", {"key": "7731"}),
    ToolCall("call_2", "track_parcel", {"key": "PX-204"}),
)


@dataclass(frozen=True)
class Providers:
    env: dict[str, str] = field(repr=False)
    models: list[str]
    """One for each provider that has a key."""
    notice: str


@contextmanager
def stand_in_providers() -> Iterator[Providers]:
    with StandInProvider(responder=_answer) as stand_in:
        notice = "A local stand-in provider answers both SDKs. With --live, your keys are used."
        yield Providers(stand_in.env, [*_MODELS.values()], notice)


def _answer(request: ProviderRequest) -> Answer:
    if request.body.get("tools"):
        made = sum(message["role"] == "tool" for message in request.body["messages"])
        if made < len(_TOOL_CALLS):
            return Answer(tool_calls=[_TOOL_CALLS[made]])
    return Answer(_ANSWERS[request.prompt.split()[0]])


def live_providers() -> Providers:
    """Takes the user's keys and addresses, and none of their other settings."""
    settings = Settings.load()
    names = [name for name in _MODELS if name in settings.secrets.platform_keys]
    if not names:
        raise ConfigurationError(
            "--live needs OPENAI_API_KEY or ANTHROPIC_API_KEY. Set one, or leave it out."
        )
    env = {}
    for name in names:
        env[f"{name.upper()}_API_KEY"] = settings.secrets.platform_keys[name].get_secret_value()
        env[f"{name.upper()}_BASE_URL"] = settings.providers[name].base_url
    notice = f"Live: the calls go to {' and '.join(names)}, on your keys."
    return Providers(env, [_MODELS[name] for name in names], notice)
