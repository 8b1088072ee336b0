"""Tells how deeply JSON nests, without the recursion that a deep value would overflow."""

from typing import Any

MAX_LEVELS = 200
"""A value this deep can be copied, compared and encoded well within Python's stack of 1,000 frames."""


def nests_deeper(value: Any, levels: int = MAX_LEVELS) -> bool:
    """Whether more than `levels` lists and objects lie inside one another."""
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(levels):
        if not level:
            break
        inside = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inside for item in items if isinstance(item, (dict, list))]
    return bool(level)
