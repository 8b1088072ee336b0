"""Steps per CPU second against an unmetered activity and the peers, and where that CPU goes."""

from benchmarks.comparison import Comparison
from benchmarks.contenders import AGENT, LITELLM, LOCAL, METERED_AGENT, SOFT, STRICT, UNMETERED

COMPARISONS = (
    Comparison("`llm_step` against an unmetered activity", SOFT, UNMETERED, 0.9),
    Comparison("The same with strict limits", STRICT, UNMETERED, 0.87),
    Comparison("The same with `local=True`", LOCAL, UNMETERED, 1.3),
    Comparison("Pydantic AI with `meter_sdk_calls`, against without", METERED_AGENT, AGENT, 0.9),
    Comparison("`llm_step` against an activity behind LiteLLM", SOFT, LITELLM),
)
