"""Who is measured."""

from dataclasses import dataclass, field
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Contender:
    name: str
    title: str
    module: str
    """Its worker, in `benchmarks.workers`."""
    enforcement: str | None = None
    """None if it does not use Stepmeter."""
    is_peer: bool = False
    local: bool = False
    env: dict[str, str] = field(default_factory=dict, compare=False)
    source: Path = CHECKOUT
    """The folder from which its worker imports `stepmeter`."""
    rules: dict[str, object] = field(default_factory=dict, compare=False)
    """What its plan has beside its credits."""


SOFT = Contender("soft", "Stepmeter", "metered", enforcement="soft")
STRICT = Contender("strict", "Stepmeter, strict", "metered", enforcement="strict")
LOCAL = Contender("local", "Stepmeter, `local=True`", "metered", enforcement="soft", local=True)
UNMETERED = Contender("unmetered", "Unmetered activity", "unmetered", env={"BENCH_CALL": "responses"})
_QUIET = {"PYDANTIC_AI_NO_BANNER": "1"}
AGENT = Contender("agent", "Pydantic AI", "agent", is_peer=True, env=_QUIET)
METERED_AGENT = Contender(
    "metered-agent", "Pydantic AI, metered", "agent", enforcement="soft", is_peer=True, env=_QUIET
)
LITELLM = Contender(
    "litellm",
    "Unmetered activity through LiteLLM",
    "unmetered",
    is_peer=True,
    env={"BENCH_CALL": "chat_completions"},
)

ALL = (SOFT, UNMETERED, STRICT, LOCAL, AGENT, METERED_AGENT, LITELLM)

LITELLM_ENV = {
    "LITELLM_MODE": "PRODUCTION",
    "LITELLM_LOG": "ERROR",
    # Each of these would otherwise be downloaded.
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
    "LITELLM_LOCAL_AUTOROUTER_PRESETS": "True",
    "LITELLM_LOCAL_BLOG_POSTS": "True",
    "LITELLM_LOCAL_POLICY_TEMPLATES": "True",
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "DO_NOT_TRACK": "1",
}
