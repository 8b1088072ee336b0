"""Made-up usage, so that the demo starts near its limit and the dashboard has something to show."""

import random
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from stepmeter import Stepmeter, Usage, UsageRequest
from stepmeter.ledger.usage import MAX_BATCH


class _Feature(NamedTuple):
    name: str
    model: str
    input_tokens: int
    share: int
    provider_type: Literal["SYSTEM", "CUSTOM"] = "SYSTEM"


_FEATURES = (
    _Feature("Ticket triage", "openai:gpt-6-luna", 1400, 5),
    _Feature("Reply drafts", "anthropic:claude-sonnet-5-5", 2600, 3),
    _Feature("Help chat", "openai:gpt-6-sol", 3800, 2),
)
DEAR_FEATURE = _Feature("Contract review", "anthropic:claude-opus-5-5", 60_000, 8)
_ON_OWN_KEY = _Feature("Weekly digest", "anthropic:claude-haiku-5-5", 24_000, 1, "CUSTOM")
_USERS = {"maria": 5, "kenji": 3, "amara": 3, "tom": 1}


async def add_sample_history(
    meter: Stepmeter, organization_id: str, credits: int, start: datetime, end: datetime, *more: _Feature
) -> None:
    """Spends `credits` between two moments, more on weekdays. Every source says that it is a sample."""
    chance = random.Random(organization_id)
    hours = [start + timedelta(hours=n) for n in range(1, (end - start) // timedelta(hours=1))]
    bustle = [(1 if hour.weekday() >= 5 else 4) * (1 + n / len(hours)) for n, hour in enumerate(hours)]
    offered = (*_FEATURES, *more)
    features = chance.choices(offered, [each.share for each in offered], k=credits)
    features += [_ON_OWN_KEY] * (credits // 12)
    requests = [
        _request(chance, organization_id, feature, moment)
        for feature, moment in zip(features, chance.choices(hours, bustle, k=len(features)), strict=True)
    ]
    for first in range(0, len(requests), MAX_BATCH):
        await meter.usage.track_usage_batch(requests[first : first + MAX_BATCH])


def _request(chance: random.Random, organization_id: str, feature: _Feature, at: datetime) -> UsageRequest:
    provider, model = feature.model.split(":")
    return UsageRequest(
        organization_id=organization_id,
        provider=provider,
        model=model,
        provider_type=feature.provider_type,
        usage=Usage(round(feature.input_tokens * chance.uniform(0.5, 1.5)), chance.randint(80, 600)),
        user_id=chance.choices([*_USERS], [*_USERS.values()])[0],
        source=f"{feature.name} (sample)",
        response_time_ms=chance.randint(400, 3000),
        timestamp=at,
    )
