"""How an answer ended, from the many names that hosts have for it."""

from typing import Any

from stepmeter.core.requests import FinishReason, Usage
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import as_text

_NAMES: dict[FinishReason, str] = {
    "stop": "stop stopped stop_sequence stop_token end end_turn endturn end_of_turn end_of_text eos "
    "eos_token eot complete completed done finish finished normal success tool_calls tool_call "
    "tool_use function_call function_calls",
    "length": "length length_limit limit max_length model_length max_tokens max_output_tokens token_limit "
    "max_completion_tokens context_length context_length_exceeded model_context_window_exceeded max_messages "
    "reasoning_deadline_exceeded repetition truncated incomplete",
    "content_filter": "content_filter content_filtered safety sensitive recitation blocklist blacklist "
    "prohibited_content spii model_armor escalation image_safety image_prohibited_content language "
    "image_recitation guardrail_intervened error_toxic moderation",
    "refusal": "refusal",
    "pause": "pause_turn compaction steered",
}
_REASONS = {name: reason for reason, names in _NAMES.items() for name in names.split()}
# OpenRouter reports some of the upstream host's failures as "stop", beside that host's own word.
_UPSTREAM_FAILURES = ("malformed", "unexpected_tool_call", "error", "abort", "too_many_tool", "failed")


def finish_reason(given: Any, usage: Usage, upstream: Any = None) -> FinishReason:
    """Raises a `Fault` for any name that is not known to end an answer, as the text may be broken off."""
    # Gemini adds its own word after a colon.
    name = str(given or "").partition(":")[0].strip().lower()
    # Together may name the stop token itself.
    reason = "stop" if not name or name.startswith("<") else _REASONS.get(name)
    if reason == "stop" and (own := as_text(upstream).lower()):
        given, reason = (
            upstream,
            None if any(map(own.count, _UPSTREAM_FAILURES)) else _REASONS.get(own, reason),
        )
    if reason is None:
        raise Fault(f"the answer ended with {given}", "server", usage=usage)
    return reason
