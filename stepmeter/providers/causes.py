"""What a failure means, from its status and the many words that hosts have for it.

`auth`, `out_of_money` and `rate_limit` rest a key, so they must never be given to a fault of the request.
"""

import re

from stepmeter.core.errors import ProviderErrorKind

_BY_STATUS: dict[int, ProviderErrorKind] = {
    401: "auth",
    402: "out_of_money",
    403: "auth",
    404: "not_found",
    408: "timeout",
    409: "server",
    410: "not_found",
    424: "server",
    429: "rate_limit",
    498: "server",
    501: "bad_request",
    504: "timeout",
    505: "bad_request",
}
# For an error under HTTP 200, the status that its type or code would have come with.
_IMPLIED_STATUSES = (
    ("authenticat|invalid_api_key|permission", 401),
    ("rate_limit|too_many_requests|throttl|resource_exhausted", 429),
    ("not_found_error|model_not_found", 404),
    ("timeout", 504),
    ("invalid|validation|policy|content_filter|image|mismatch|too_large|context_length", 400),
)

# A rate limit that no wait can meet, because one request is larger than it.
_LARGER_THAN_THE_RATE = r"request too large for|tokens must be reduced"
# Alibaba's word for its limit on tokens a minute is OpenAI's for an empty account.
_ONLY_A_RATE = r"allocated quota exceeded|throttling(\.|exception)|#token-limit"
_NO_MONEY = (
    r"insufficient[_ ](\w+ )?(quota|balance|credits?|funds)|credit.balance|balance is (too low|not enough)"
    r"|billing_|billing (hard )?limit|billing (is not|to be) (active|enabled)|payment.required|arrearage"
    r"|spend(ing)?[_ -](limit|cap|alert)|api usage limits?|key limit exceeded|blocked_api_access"
    r"|out of (\w+ )?(credits|usage)|(all available|have any|no remaining) credits|credits?.(limit|exhausted)"
    r"|budget.(has been )?exceeded|exceeded.?budget|exceeded_current_quota|terminal_quota_exhausted"
    r"|credits (are|have been) (depleted|exhausted)|monthly included credits|in good standing|余额不足|欠费"
    r"|reached your .{0,30}usage limit|usage.limit.(reached|exceeded)|current quota.*platform\.openai\.com"
)
_TOO_LONG = (
    r"context[_ ](length|window|limit|size)|content': string too long"
    r"|(prompt|input|messages?|text)\b((?!string|image|array).){0,40}too (long|large)"
    r"|maximum (context|prompt|input|sequence|model) length|(input|prompt) token count.*exceeds|max_model_len"
    r"|reduce the length of|model token limit|too many (input |total text )?(tokens|bytes)"
    r"|prompt exceeds max|input length.{0,40}exceeds|max_new_tokens. must be <="
    r"|must have less than \d+ tokens|range of input length"
    r"|max_tokens_per_request|tokens_limit_reached|document_text_limit"
    r"|exceeds? (the )?(configured )?limit of \d+ tokens|max allowed tokens per submitted batch"
)
_BAD_KEY = (
    r"(incorrect|invalid|valid)[ _]api[ _]key|api[ _]key[ _](not valid|expired|invalid|is invalid)"
    r"|organization_on_hold|organization has been (disabled|restricted)|account_deactivated"
    r"|cmek_key_(disabled|network_blocked)|key_creator_not_member"
)
_NO_SUCH_MODEL = (
    r"model_not_found|access to (the |this )?model|not a valid model|invalid[_ ]model|unknown[_ ]model"
    r"|model (does )?not exist|model identifier is invalid|model_decommissioned|model_permission_blocked"
    r"|must be verified|not allowed to access model|model_access_denied"
)
_THIS_REQUEST = (
    r"urls?_(fetch_)?disabled|mcp_servers_disabled|moderation|flagged|guardrail|content.(policy|filter)"
    r"|policy.violation|violates|safety|prompt.injection|request (was )?blocked|you have been blocked"
    r"|<html|<!doctype"
)
# The model wrote something that the host could not parse, and may not do so again.
_BAD_DRAW = r"tool_use_failed|output_parse_failed|json_validate_failed"
# llama.cpp and its kin answer 500 to requests that they can never serve.
_NEVER_SERVED = (
    r"unsupported (param|content)|input is not supported|requires --jinja|raise_exception"
    r"|roles must alternate"
)

_REFUSED = (400, 413, 422)
# The first match wins. Without statuses, a rule holds for all.
_RULES: tuple[tuple[str, tuple[int, ...], ProviderErrorKind], ...] = (
    (_LARGER_THAN_THE_RATE, (413, 429), "context_length"),
    (_ONLY_A_RATE, (400, 429), "rate_limit"),
    (_NO_MONEY, (), "out_of_money"),
    (_TOO_LONG, (*_REFUSED, 403, 424, 500), "context_length"),
    (_BAD_KEY, (400, 403), "auth"),
    (_NO_SUCH_MODEL, (400, 401, 403), "not_found"),
    (_THIS_REQUEST, (403,), "bad_request"),
    (_BAD_DRAW, (400,), "server"),
    (_NEVER_SERVED, (500,), "bad_request"),
)
# A host may quote the request, whose words say nothing about the key.
_QUOTED_REQUEST = re.compile(
    r"""["']?input(_value)?["']?\s*[:=]\s*["'\[{].*|(invalid|unknown) \w+: ["'].*""", re.DOTALL
)


def kind_of(status: int | None, codes: str, message: str) -> ProviderErrorKind:
    """`status` is None for an error that came under HTTP 200 and names none."""
    codes = codes.lower()
    status = status or next((status for words, status in _IMPLIED_STATUSES if re.search(words, codes)), 500)
    message = message[:2000].lower()
    for words, statuses, kind in _RULES:
        said = _QUOTED_REQUEST.sub("", message) if kind in ("auth", "out_of_money") else message
        if (not statuses or status in statuses) and re.search(words, f"{codes} {said}"):
            return kind
    return _BY_STATUS.get(status, "server" if status >= 500 else "bad_request")
