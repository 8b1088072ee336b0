"""The names of Stepmeter's environment variables, and those that people set in vain."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping

VARIABLES = (
    "STEPMETER_ALERT_SECRET",
    "STEPMETER_API_TOKEN",
    "STEPMETER_CONFIG",
    "STEPMETER_DATABASE_URL",
    "STEPMETER_ENCRYPTION_KEYS",
    "STEPMETER_TEMPORAL_UI_URL",
)
_PREFIX = "STEPMETER_"
_TABLES = re.compile(r"(PLANS?|PACKS?|PROVIDERS?|MODELS|DEFAULT_MODELS?)(?=_|$)")
_MONEY = re.compile("CREDIT|STRICT|BUDGET|PRIC(E|ING)|QUOTA|OVERAGE|ENFORCE|LIMIT")
# By the variable that is read, the names that it has in other people's projects.
_OTHER_NAMES = {
    "OPENAI_API_KEY": "STEPMETER_OPENAI.*KEY",
    "OPENAI_BASE_URL": "(STEPMETER_OPENAI_BASE_URL|OPENAI_API_BASE)",
    "ANTHROPIC_API_KEY": "STEPMETER_ANTHROPIC.*KEY",
    "ANTHROPIC_BASE_URL": "(STEPMETER_ANTHROPIC_BASE_URL|ANTHROPIC_API_BASE)",
    "STRIPE_API_KEY": "STEPMETER_STRIPE.*KEY",
    "STRIPE_WEBHOOK_SECRET": "(STEPMETER_STRIPE.*SECRETS?|STRIPE_WEBHOOK_SECRETS)",
    "STEPMETER_CONFIG": "STEPMETER_(CONFIG_.*|SETTINGS.*|TOML)",
    "TEMPORAL_ADDRESS": "STEPMETER_TEMPORAL_(ADDRESS|HOST)",
    "TEMPORAL_NAMESPACE": "STEPMETER_(TEMPORAL_)?NAMESPACE",
}


def unread_variables(
    env: Mapping[str, str], settings: Collection[str], keys: Collection[str]
) -> Iterator[str]:
    """`settings` has the dotted names of the settings, and `keys` the variables of the platform's keys.

    Other names with our prefix pass: Kubernetes, for one, makes them for a service called stepmeter.
    """
    for name in sorted({*env} - {*VARIABLES, *keys}):
        if remedy := _remedy(name.upper(), env, settings):
            yield f"The variable {name} does nothing. {remedy}"


def _remedy(name: str, env: Mapping[str, str], settings: Collection[str]) -> str | None:
    for right, others in _OTHER_NAMES.items():
        if re.fullmatch(others, name):
            return None if right in env else f"Set {right} instead."
    if not name.startswith(_PREFIX):
        return None
    rest = re.sub("[_.]+", "_", name.removeprefix(_PREFIX))
    remedies = {each.removeprefix(_PREFIX): f"Set {each} instead." for each in VARIABLES}
    for setting in settings:
        table, _, key = setting.rpartition(".")
        place = f"under [{table}] in" if table else "at the top of"
        remedies.setdefault(setting.upper().replace(".", "_"), f"Set `{key}` {place} stepmeter.toml instead.")
    if named := _TABLES.match(rest):
        return f"Set it under [{named[0].lower().removesuffix('s')}s] in stepmeter.toml instead."
    close = difflib.get_close_matches(rest, remedies, n=1, cutoff=0.77)
    if not close and _MONEY.search(rest):
        return "Set prices and limits in stepmeter.toml instead."
    return remedies[close[0]] if close else None
