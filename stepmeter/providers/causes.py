"""What a failure means, from its status and the many words that hosts have for it.

`auth`, `out_of_money` and `rate_limit` rest a key, so they must never be given to a fault of the request.
"""

import re

from stepmeter.core.errors import ProviderErrorKind

_BY_STATUS: dict[int, ProviderErrorKind] = {
    401: "auth",
    402: "out_of_money",
    403: "auth",  # Unless its words say otherwise: a fallback must not spend credits for a barred key.
    404: "not_found",
    408: "timeout",
    409: "server",
    410: "not_found",
    424: "server",
    429: "rate_limit",
    498: "server",
    499: "server",
    501: "bad_request",
    504: "timeout",
    505: "bad_request",
}
# For an error under HTTP 200: the status that its type or code, or else its message, would have come with.
_IMPLIED_STATUSES = (
    (401, "authenticat|invalid_api_key|permission", "(incorrect|invalid) api key|login fail"),
    (429, "rate_limit|too_many_requests|throttl|resource_exhausted", "rate limit|too many requests"),
    (404, "not_found_error|model_not_found", "model not found"),
    (504, "timeout", "timed out"),
    (
        400,
        "invalid|bad_?request|validation|policy|content_filter|inspection|image|mismatch|too_large",
        "invalid param|new_sensitive|flagged|inappropriate content",
    ),
)

# A rate limit that no wait can meet, because one request is larger than it.
_LARGER_THAN_THE_RATE = r"request too large for|tokens must be reduced|required for long context"
# Alibaba's word for its limit on tokens a minute is OpenAI's for an empty account.
_ONLY_A_RATE = r"allocated quota exceeded|throttling(\.|exception)|#token-limit"
_NO_MONEY = (
    r"insufficient[_ ](\w+[_ ]){0,3}(quota|balance|credits?|funds)|credit.balance|not.enough.balance"
    r"|balance.(is )?(too low|not enough|insufficient|depleted)|billing_(error|not_active|hard|disabled)"
    r"|billing (hard )?limit|billing (is not|to be) (active|enabled)|not active, please check your billing"
    r"|payment.(required|instrument)|arrearage|overdue|past due|in good standing|valid credit card"
    r"|spend(ing)?[_ -](limit|cap|alert)|api usage limits?|key limit exceeded|blocked_api_access"
    r"|out of (\w+ ){0,2}(credits|usage|funds|quota)|(all available|have any|no remaining|no usable) credits"
    r"|credits?.(limit|exhausted)|credits (are|have been) (depleted|exhausted)|monthly included credits"
    r"|budget.(has been )?exceeded|exceeded.?budget|exceeded_current_quota|terminal_quota_exhausted"
    r"|(reached|hit) your .{0,30}usage limit|usage.limit.(reached|exceeded)|free tier .{0,30}exhausted"
    r"|(weekly|monthly) (quota|limit) (exceeded|exhausted|reached)|calls / month"
    r"|current quota.*platform\.openai\.com|余额不足|额度不足|额度已用尽|欠费|使用上限"
)
_TOO_LONG = (
    r"(?<!search_)context[_ ]?(length|window|limit|size|overflow)|content': string too long|\bn_ctx"
    r"|(prompt|input|messages?|text)\b((?!string|image|array).){0,40}too (long|large)"
    r"|maximum (context|prompt|input|sequence|model|allowed) length|max_model_len|reduce the length of"
    r"|(input|prompt) token count|(input|prompt) (length|tokens?).{0,40}exceed|number of input tokens"
    r"|model token limit|too many (input |total text )?(tokens|bytes)|prompt exceeds max"
    r"|max_new_tokens. must be <=|max_tokens must be at least 1, got -|must have less than \d+ tokens"
    r"|range of input length|tokens.per.request|tokens_limit_reached|document_text_limit|max size: \d+ tokens"
    r"|exceeds? (the )?(configured )?limit of \d+ tokens|max (allowed|message) tokens|超过最大长度|超长"
)
# Any other refusal that speaks of too many tokens, unless it is of the answer's limit or of a rate.
_TOO_MANY_TOKENS = (
    r"(?s)^(?!.*(max_?(output|completion|new)?_?tokens|budget|\brate|quota|per min|output token))"
    r"(?=.*\btoken(s| limit| count)).*(exceed|more than|longer than)"
)
_BAD_KEY = (
    r"(incorrect|invalid|valid)[ _]api[ _]key|authentication.failed"
    r"|api[ _]key[ _](not valid|(is |has been )?(expired|invalid|revoked))"
    r"|cmek_key_(disabled|network_blocked)|key_creator_not_member"
)
_CLOSED_ACCOUNT = (
    r"organization_on_hold|(organization|account) has been (disabled|restricted|suspended)"
    r"|account_deactivated|access.(was )?terminated"
)
_NO_SUCH_MODEL = (
    r"model.not.(found|available|supported)|model( \S+)? (is not (available|supported)|(does )?not exist)"
    r"|(invalid|unknown|unsupported|unavailable|not a valid|non-serverless)[_ ]model"
    r"|model identifier is invalid|model_decommissioned|model_permission_blocked|must be verified"
    r"|access (to )?(the |this )?model|model.access.?denied|not available for this account"
)
# Every other key would meet the same refusal.
_NOT_THE_KEY = (
    r"urls?_(fetch_)?disabled|mcp_servers_disabled|moderation|flagged|guardrail|content.(policy|filter)"
    r"|policy.violation|violates|safety|prompt.injection|(inappropriate|prohibited) content|access the file"
    r"|request (was )?blocked|you have been blocked|<html|<!doctype|error code: 10\d\d|egress_restricted"
    r"|country, region|provider returned error"
)
# The model wrote something that the host could not parse, and may not do so again.
_BAD_DRAW = r"tool_use_failed|output_parse_failed|json_validate_failed"
# llama.cpp, Ollama and some proxies answer 5xx or 429 to requests that they can never serve.
_NEVER_SERVED = (
    r"(unsupported|unknown) (param|content)|unrecognized request argument|input is not supported"
    r"|model does not support|requires (--jinja|more system memory)|raise_exception|roles must alternate"
    r"|system message must be|invalid json payload"
)

# The first match wins. Without statuses, a rule holds for all.
_RULES: tuple[tuple[str, tuple[int, ...], ProviderErrorKind], ...] = (
    (_LARGER_THAN_THE_RATE, (413, 429), "context_length"),
    (_ONLY_A_RATE, (400, 429), "rate_limit"),
    (_NO_MONEY, (), "out_of_money"),
    (_TOO_LONG, (400, 403, 413, 422, 424, 500, 502, 503), "context_length"),
    (_TOO_MANY_TOKENS, (400, 413, 422), "context_length"),
    (_BAD_KEY, (400, 403), "auth"),
    (_CLOSED_ACCOUNT, (400, 403, 429), "auth"),
    (_NO_SUCH_MODEL, (400, 401, 403), "not_found"),
    ("rate.limit", (403,), "rate_limit"),
    (_NOT_THE_KEY, (403,), "bad_request"),
    (_BAD_DRAW, (400,), "server"),
    (_NEVER_SERVED, (429, 500, 502), "bad_request"),
)
# From here on a host quotes the request or its schemas, whose words say nothing about the key.
_QUOTED_REQUEST = re.compile(
    r"""(input(_value)?["']?\s*[:=]\s*["'\[{]|(invalid|unknown|unsupported) \w+: ["']|request argument"""
    r"|schema|\btool call|\b(tools|messages)[.\[]\d|while downloading).*",
    re.DOTALL,
)


def kind_of(status: int | None, codes: str, message: str) -> ProviderErrorKind:
    """`status` is None for an error that came under HTTP 200 and names none."""
    codes, message = codes[:2000].lower(), message[:2000].lower()
    if status is None:
        implied = [each for each, names, _ in _IMPLIED_STATUSES if re.search(names, codes)]
        implied += [each for each, _, words in _IMPLIED_STATUSES if re.search(words, message)]
        status = implied[0] if implied else 500
    for words, statuses, kind in _RULES:
        said = _QUOTED_REQUEST.sub("", message) if kind in ("auth", "out_of_money") else message
        if (not statuses or status in statuses) and re.search(words, f"{codes} {said}"):
            return kind
    return _BY_STATUS.get(status, "server" if status >= 500 else "bad_request")
