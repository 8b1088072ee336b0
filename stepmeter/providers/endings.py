"""How an answer ended, from the many names that hosts have for it."""

import re
from typing import Any

from stepmeter.core.requests import FinishReason
from stepmeter.providers.failures import Fault

_NAMES: dict[FinishReason, str] = {
    "stop": "stop stopped stop_sequence stop_token end end_turn endturn end_of_turn end_of_text eos "
    "eos_token eog_token eot complete completed done finish finished normal success tool_calls tool_call "
    "tool_use function_call function_calls",
    "length": "length length_limit limit max_length model_length max_tokens max_output_tokens token_limit "
    "max_completion_tokens context_length context_length_exceeded model_context_window_exceeded max_messages "
    "reasoning_deadline_exceeded repetition truncated incomplete max_len error_limit continuation",
    "content_filter": "content_filter content_filtered safety sensitive recitation blocklist blacklist "
    "prohibited_content spii model_armor escalation image_safety image_prohibited_content language "
    "image_recitation guardrail_intervened error_toxic moderation content_policy_violation jailbreak",
    "refusal": "refusal",
    "pause": "pause_turn compaction steered",
}
_REASONS = {name.replace("_", ""): reason for reason, names in _NAMES.items() for name in names.split()}
_FAILURE = re.compile(
    "malformed|unexpected.?tool|too.?many.?tool|error|abort|fail|cancel|timeout|expired|insufficient"
)


def named_reason(given: Any) -> FinishReason | None:
    # Together may name the stop token itself.
    return "stop" if not given or str(given).startswith("<") else _REASONS.get(_letters(given))


def names_failure(*given: Any) -> bool:
    """Whether any of these finish reasons is the provider's own word that the call failed."""
    return any(not named_reason(each) and _FAILURE.search(str(each).lower()) for each in given)


def finish_reason(given: Any, upstream: Any = None) -> FinishReason:
    """Raises a `Fault` for any name that is not known to end an answer, as the text may be broken off."""
    # OpenRouter reports some of the upstream host's endings as "stop", beside that host's own word.
    if named_reason(given) == "stop" and (named_reason(upstream) or names_failure(upstream)):
        given = upstream
    if (reason := named_reason(given)) is None:
        raise Fault(f"the answer ended with {given}", "server")
    return reason


def _letters(name: Any) -> str:
    """Hosts spell a name in many ways, and Gemini adds its own word after a colon."""
    return re.sub("^finish_reason|:.*|[^a-z]", "", str(name).lower())
