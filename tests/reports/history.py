"""Puts usage into a test's ledger."""

from datetime import datetime
from decimal import Decimal

from stepmeter import Usage, UsageRequest

HOSTILE = [
    "<script>window.hacked=1</script>",
    '"><img src=x onerror="window.hacked=1">',
    "{{ 7*7 }} '; DROP TABLE stepmeter.journal; --",
    '=HYPERLINK("x","y")',
]


def call(when=None, *, cost="0.01", **fields):
    """One call of 100 tokens in and 20 out, for "acme" unless the fields say otherwise."""
    defaults = {"organization_id": "acme", "provider": "openai", "model": "unlisted", "usage": Usage(100, 20)}
    return UsageRequest(
        timestamp=when and datetime.fromisoformat(when), cost=cost and Decimal(cost), **defaults | fields
    )


async def track(meter, *calls):
    await meter.usage.track_usage_batch(calls)
