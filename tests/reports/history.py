"""Puts usage into a test's ledger."""

from datetime import UTC, datetime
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


def paid(books, amount, start, end=None, *, plan=None, payer="acme", currency="usd"):
    """Revenue in minor units: for a plan from `start` to `end`, or for a pack."""
    books.sql(
        "INSERT INTO stepmeter.stripe_subjects (id, awaited_settings, is_stale, is_waiting)"
        " VALUES ('sub_paid', '{}', false, false) ON CONFLICT DO NOTHING"
    )
    books.sql(
        "INSERT INTO stepmeter.revenue (organization_id, subject_id, source_id, kind, plan, currency, amount,"
        " starts_at, ends_at) VALUES (%s, 'sub_paid', 'in_1', %s, %s, %s, %s, %s, %s)",
        *(payer, "plan" if plan else "pack", plan, currency, amount),
        *(datetime.fromisoformat(each).replace(tzinfo=UTC) for each in (start, end or start)),
    )
