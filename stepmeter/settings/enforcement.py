"""Works out which enforcement applies, from the several settings that have a say in it."""

from stepmeter.settings.billing import Plan
from stepmeter.settings.schema import Schema


def enforcement_of(settings: Schema, plan: Plan | None) -> str:
    """The enforcement that applies to a plan's organizations, or with None, to those on no known plan."""
    chosen = (plan and plan.enforcement) or settings.enforcement
    if settings.self_hosted or (settings.enforcement == "off" and chosen != "observe"):
        return "off"
    # Without tracking, nothing would ever settle a hold.
    return "soft" if chosen == "strict" and not settings.tracking else chosen


def is_observing(settings: Schema) -> bool:
    """Whether the general enforcement is "observe". A plan may still have its own."""
    return enforcement_of(settings, None) == "observe"


def allows_outages(settings: Schema) -> bool:
    """Whether calls go ahead while the database is down."""
    return settings.when_database_is_down == "allow" or settings.enforcement == "observe"
