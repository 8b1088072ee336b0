"""What particular models refuse. Routers write these names in another way, and adapt requests themselves."""

import re

from stepmeter.core.requests import ChatRequest, ReasoningEffort
from stepmeter.providers.lenient import Json

_GPT = r"^(openai\.)?gpt-"
_OPENAI_REASONER = rf"{_GPT}[5-9]|^o[1-9]\b"
_REASONS_UNASKED = rf"{_GPT}(5\.[5-9]|[6-9])|^o[1-9]\b"
_NEAREST_EFFORTS: tuple[tuple[str, dict[ReasoningEffort, ReasoningEffort]], ...] = (
    (rf"claude-(opus-5-5|fable|mythos)|{_GPT}6(-astra|\.\d-(astra|sol))|^o[1-9]\b", {"none": "low"}),
    (rf"claude-|{_GPT}(5\.|[6-9])|^o[1-9]\b", {"minimal": "low"}),
    (r"claude-(opus|sonnet)-4-[56]|^o[1-9]\b", {"xhigh": "high"}),
    (r"claude-opus-4-5|^o[1-9]\b", {"max": "high"}),
)
_CLAUDE_WITHOUT_TEMPERATURE = r"claude-(opus-4-[7-9]|(opus|sonnet|haiku)-5|fable|mythos)"
_CLAUDE_WITHOUT_FORCED_TOOL = r"claude-((opus|sonnet)-5-5|(fable|mythos)-5-[1-9]\b)"
_CLAUDE_WITHOUT_EFFORT = r"claude-(3-|(haiku|sonnet)-4-5|opus-4-1)"


def is_openai_reasoner(model: str) -> bool:
    return bool(re.search(_OPENAI_REASONER, model))


def effort_for(model: str, request: ChatRequest) -> ReasoningEffort | None:
    """The nearest that the model has. OpenAI's models take a temperature only while they do not reason."""
    effort = request.reasoning_effort
    if effort is None and request.temperature is not None and re.search(_REASONS_UNASKED, model):
        effort = "none"
    for names, nearest in _NEAREST_EFFORTS:
        if effort in nearest and re.search(names, model):
            return nearest[effort]
    return effort


def thinking_for(model: str, request: ChatRequest) -> Json | None:
    """For the Messages API."""
    if request.reasoning_effort == "none":
        return {"type": "between_tools" if "claude-sonnet-5-5" in model else "disabled"}
    # The API refuses thinking together with a temperature or a forced tool. The effort applies without it.
    is_refused = request.temperature is not None or request.forces_tool or "claude-opus-4-5" in model
    return {"type": "adaptive"} if request.reasoning_effort and not is_refused else None


def refused_argument(model: str, request: ChatRequest, *, is_messages: bool) -> str | None:
    reasons, has_temperature = (
        effort_for(model, request) not in (None, "none"),
        request.temperature is not None,
    )
    if has_temperature and reasons and is_openai_reasoner(model):
        return "a `temperature` while it reasons"
    rules = (
        ("a `temperature`", has_temperature, _CLAUDE_WITHOUT_TEMPERATURE),
        ("a `tool_choice` that forces a call", request.forces_tool, _CLAUDE_WITHOUT_FORCED_TOOL),
        ("a `reasoning_effort`", reasons, _CLAUDE_WITHOUT_EFFORT),
    )
    return next(
        (what for what, is_used, names in rules if is_messages and is_used and re.search(names, model)), None
    )
