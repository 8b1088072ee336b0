"""Which models a name or pattern in the settings stands for. `db/routines/model_names.sql` is its twin."""

import re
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
