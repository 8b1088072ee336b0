"""Which models a name or pattern in the settings stands for. `db/routines/model_names.sql` is its twin."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase

# 2024-08-06, 20250929 (Bedrock adds -v1:0), 08-2024, 05-20, 0613, 2407, 001.
_SNAPSHOT = re.compile(
    r"(?:[-@](?:20\d\d-?[01]\d-?[0-3]\d(?:-v\d(?::\d)?)?|[01]\d-20\d\d|(?:0[1-9]|1[0-2])-?[0-3]\d"
    r"|2\d(?:0[1-9]|1[0-2])|00\d)|[-@:]latest|(?<=-\d)-0)$"
)
# Anthropic's claude-sonnet-4-0 stands for claude-sonnet-4-20250514.
_LATEST = re.compile(r"(?:[-@:]latest|(?<=-\d)-0)$")
_WILDCARD = re.compile(r"[*?]|\[.+?\]")


def is_pattern(rule: str) -> bool:
    return bool(_WILDCARD.search(rule))


def distance(rule: str, model: str) -> int | None:
    """None if the rule is not for this model. Of several rules, the one at the least distance counts.

    That is its own name, its name in another case, its name without the date, and then the longest pattern.
    """
    if rule == model:
        return 0
    rule, model = rule.lower(), model.lower()
    if rule == model:
        return 1
    undated = _SNAPSHOT.sub("", model)
    if _LATEST.sub("", rule) == undated:
        return 2
    if fnmatchcase(model, rule) or fnmatchcase(undated, rule):
        return 1000 - len(_WILDCARD.sub("", rule))
    return None


def matches(patterns: Iterable[str] | None, model_id: str) -> bool:
    """Whether a `models` list covers a "provider:model". None covers every model.

    A pattern's provider may be `*`. Its only wildcards are `*` and `?`, as in the database.
    """
    if patterns is None:
        return True
    provider, _, model = model_id.partition(":")
    return any(
        wanted in ("*", provider.lower()) and distance(rule.replace("[", "[[]"), model) is not None
        for wanted, _, rule in (pattern.partition(":") for pattern in patterns)
    )


def may_overlap(one: str, other: str) -> bool:
    """False only if no model can match both of these patterns from `models` lists."""
    (provider, rule), (other_provider, other_rule) = (each.lower().split(":", 1) for each in (one, other))
    if "*" not in (provider, other_provider) and provider != other_provider:
        return False
    if matches([f"*:{rule}"], f":{other_rule}") or matches([f"*:{other_rule}"], f":{rule}"):
        return True
    if not (is_pattern(rule) and is_pattern(other_rule)):
        return False
    # What comes before the first wildcard must agree. The ends need not, since a date may follow.
    start, other_start = (re.split(r"[*?]", each)[0] for each in (rule, other_rule))
    return start.startswith(other_start) or other_start.startswith(start)
