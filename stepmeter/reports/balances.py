"""How the pages and the command line list an organization's sources."""

from stepmeter.records import Balance, QuotaStatus

_REFILL_NAMES = {"day": "Daily refill", "week": "Weekly refill", "month": "Monthly refill"}
_SOURCE_NAMES = {
    "rollover": "Rolled over",
    "allowance": "Allowance",
    "grant": "Extra credits",
    "overage": "Beyond the allowance",
}


def needs_listing(status: QuotaStatus) -> bool:
    """Whether there is more to say than the allowance, then extra credits for any model, then overage."""
    sources = status.balances
    return bool(sources) and (sources[0].source != "allowance" or any(each.models for each in sources))


def source_name(balance: Balance) -> str:
    return _REFILL_NAMES[balance.refill.split()[0]] if balance.refill else _SOURCE_NAMES[balance.source]
