"""Finds processes of an earlier release, which would skip the rules that they do not know."""

from collections.abc import Sequence

from stepmeter.accounts.store import Store
from stepmeter.core.text import quoted
from stepmeter.settings.enforcement import allows_outages, is_observing

_PLAN_RULES = ("rollover", "refills", "caps", "concurrent_calls", "allowed_models")
# Rules that are kept in the database, with the query that finds one in use.
_STORED_RULES = {
    "grants with `first` or `models`": """
        SELECT 1 FROM stepmeter.grants g
        WHERE (g.first OR g.models IS NOT NULL) AND stepmeter.unspent(g) > 0 AND NOT g.expiry_is_booked
        LIMIT 1""",
    "team budgets": "SELECT 1 FROM stepmeter.team_budgets LIMIT 1",
}
_MOST_NAMED = 20


async def skipped_rules(store: Store, identities: Sequence[str]) -> str | None:
    """A warning that names these older processes, if any rule that they do not know is in use."""
    if not identities:
        return None
    plans = store.settings.plans.items()
    rules = [f"plans.{name}.{key}" for name, plan in plans for key in _PLAN_RULES if getattr(plan, key)]
    rules += [
        f'plans.{name}.enforcement = "observe"' for name, plan in plans if plan.enforcement == "observe"
    ]
    if allows_outages(store.settings):
        rules.append('enforcement = "observe"' if is_observing(store.settings) else "when_database_is_down")
    rules += [name for name, query in _STORED_RULES.items() if await store.database.call(query)]
    if not rules:
        return None
    who = ", ".join(quoted(each) for each in identities[:_MOST_NAMED])
    more = f" and {len(identities) - _MOST_NAMED:,} more" if identities[_MOST_NAMED:] else ""
    return (
        f"These processes run an older release of Stepmeter: {who}{more}. They do not know "
        f"{', '.join(rules)}, so they may admit or charge a call wrongly. Upgrade them or stop them."
    )
