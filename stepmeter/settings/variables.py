"""The names of Stepmeter's environment variables, and those that people set in vain."""

from collections.abc import Collection, Iterator, Mapping

from stepmeter.core.spelling import closest

MAX_VARIABLE_CHARS = 131_072
"""Linux passes no longer variable to a process."""
VARIABLES = (
    "STEPMETER_ALERT_SECRET",
    "STEPMETER_API_TOKEN",
    "STEPMETER_CONFIG",
    "STEPMETER_DATABASE_URL",
    "STEPMETER_ENCRYPTION_KEYS",
    "STEPMETER_TEMPORAL_UI_URL",
)
_PREFIX = "STEPMETER_"
_UNPREFIXED = (
    *("OPENAI_API_KEY", "OPENAI_BASE_URL", "ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL"),
    *("STRIPE_API_KEY", "STRIPE_WEBHOOK_SECRET", "TEMPORAL_ADDRESS", "TEMPORAL_NAMESPACE"),
)
# The names that other projects use, and the variable that Stepmeter reads instead.
OTHER_NAMES = {
    "OPENAI_API_BASE": "OPENAI_BASE_URL",
    "ANTHROPIC_API_BASE": "ANTHROPIC_BASE_URL",
    "STRIPE_WEBHOOK_SECRETS": "STRIPE_WEBHOOK_SECRET",
    "STEPMETER_CONFIG_FILE": "STEPMETER_CONFIG",
    "STEPMETER_SETTINGS": "STEPMETER_CONFIG",
}


def unread_variables(
    env: Mapping[str, str], settings: Collection[str], keys: Collection[str]
) -> Iterator[str]:
    """`settings` has the dotted names of the settings, and `keys` the variables of the platform's keys.

    A name that is like none of ours passes: Kubernetes, for one, makes some for a service called stepmeter.
    """
    remedies: dict[str, str | None] = {}
    for setting in settings:
        table, _, key = setting.rpartition(".")
        place = f"under [{table}] in" if table else "at the top of"
        for spelling in (setting.replace(".", "_"), *[key] * ("_" in key)):
            remedies.setdefault(spelling.upper(), f"Set `{key}` {place} stepmeter.toml instead.")
    for name, right in ({name: name for name in (*VARIABLES, *_UNPREFIXED)} | OTHER_NAMES).items():
        is_settled = right in env and name not in VARIABLES
        remedies[name.removeprefix(_PREFIX)] = None if is_settled else f"Set {right} instead."
    for name in sorted({*env} - {*VARIABLES, *keys}):
        if name.upper().startswith(_PREFIX) or name in OTHER_NAMES:
            meant = closest(name.upper().removeprefix(_PREFIX), remedies)
            if meant and remedies[meant]:
                yield f"The variable {name} does nothing. {remedies[meant]}"
