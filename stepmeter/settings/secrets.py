"""The secrets, which come from the environment and never from `stepmeter.toml`."""

import re
from collections.abc import Iterator, Mapping

from pydantic import SecretStr

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.text import well_formed
from stepmeter.settings.fields import Section
from stepmeter.settings.variables import MAX_VARIABLE_CHARS

_LEAST_CHARS = 20
_CHOSEN = ("STEPMETER_API_TOKEN", "STEPMETER_ALERT_SECRET")
"""Those that the operator makes up. The others are issued, or have a fixed length."""
_EXAMPLE = re.compile(
    r"(change|replace)[ _-]?(me|this|with)|^your[ _-]|[ _-]here$|placeholder", re.IGNORECASE
)
_TEMPORAL_SECRET = re.compile(r"TEMPORAL_(API_KEY|.*_KEY_DATA|CODEC_AUTH|GRPC_META_.*)")
# Narrow enough for a random secret with "$", "%" or braces in it to pass.
_UNEXPANDED = {
    "a command that no shell has run": r"(^|[\"':,_ -])\$\(\s*[A-Za-z./<]"
    r"|\$\(\w{3,}( [^)]{0,500})?\)|`[a-z]{2,} [^`]+`"
    r"|^[\"']?`.+`[\"']?$|^\(?(openssl rand|stepmeter encryption|python3? -c|uuidgen)\b",
    "a variable that nothing has expanded": r"[$#]\{[A-Za-z_][\w.]*(\}|[:?+-].{0,500}\})|\$env:\w"
    r"|(^|[\"':/@,_ -])\$([A-Z][A-Z0-9_]+|[a-z]+(_[a-z0-9]+)*)($|[\"':/@,? -])"
    r"|%[A-Za-z_]\w{2,}%(?![0-9A-Fa-f]{2})($|[\"':/@,])|^__[A-Z_]+__$",
    "a template that nothing has filled in": r"\{\{\s*[\w.].{0,500}\}\}|<%=.{0,500}%>|<(no value|nil)>"
    r"|(^|[:/_-])(<[A-Za-z][\w -]+>|\{[A-Za-z_]{3,}\}|\[YOUR[A-Z_-]+\])($|[@:/])|(^|[_-])(\.\.\.|…)$",
    "a reference to a secret store that nothing has resolved": r"^((op|sm|ssm|vault|doppler)://|ref\+\w+://"
    r"|vault:|encrypted:|ENC\[|arn:aws[\w-]*:|@Microsoft\.KeyVault\(|projects/[^/]+/secrets/|/run/secrets/)",
}


class Secrets(Section):
    database_url: SecretStr | None = None
    encryption_keys: list[SecretStr] = []
    api_token: SecretStr | None = None
    alert_secret: SecretStr | None = None
    stripe_api_key: SecretStr | None = None
    stripe_webhook_secrets: list[SecretStr] = []
    platform_keys: dict[str, SecretStr] = {}
    """By provider name."""
    temporal: dict[str, SecretStr] = {}
    """The `TEMPORAL_*` variables."""


def read_secrets(env: Mapping[str, str], platform_keys: Mapping[str, str]) -> Secrets:
    """`platform_keys` has each provider's variable."""

    def one(name: str) -> SecretStr | None:
        return SecretStr(expanded(name, env[name])) if name in env else None

    def several(name: str) -> list[SecretStr]:
        parts = [part.strip() for part in expanded(name, env.get(name, "")).split(",")]
        return [SecretStr(expanded(name, part)) for part in parts if part]

    return Secrets(
        database_url=one("STEPMETER_DATABASE_URL"),
        encryption_keys=several("STEPMETER_ENCRYPTION_KEYS"),
        api_token=one("STEPMETER_API_TOKEN"),
        alert_secret=one("STEPMETER_ALERT_SECRET"),
        stripe_api_key=one("STRIPE_API_KEY"),
        stripe_webhook_secrets=several("STRIPE_WEBHOOK_SECRET"),
        platform_keys={name: key for name, variable in platform_keys.items() if (key := one(variable))},
        temporal={
            name: SecretStr(expanded(name, value) if _TEMPORAL_SECRET.fullmatch(name) else value)
            for name, value in env.items()
            if name.startswith("TEMPORAL_")
        },
    )


def expanded(name: str, value: str) -> str:
    """Anyone who has seen the file or the manual knows the text that stands in for a secret."""
    if len(value) > MAX_VARIABLE_CHARS:
        raise ConfigurationError(f"{name} is over {MAX_VARIABLE_CHARS:,} characters.")
    if well_formed(value) != value:
        raise ConfigurationError(f"{name} is not UTF-8 text. Set it again.")
    for kind, pattern in _UNEXPANDED.items():
        if re.search(pattern, value):
            raise ConfigurationError(
                f"{name} holds {kind}, not the secret. Put the value itself there: "
                ".env runs no commands, and expands only ${NAME}."
            )
    return value


def weak_secrets(env: Mapping[str, str]) -> Iterator[str]:
    for name in _CHOSEN:
        value = env.get(name, "")
        if 0 < len(value) < _LEAST_CHARS:
            yield (
                f"{name} is short enough to guess. Use {_LEAST_CHARS} random characters or more, "
                "such as the output of `openssl rand -hex 32`."
            )
        elif _EXAMPLE.search(value):
            yield f"{name} looks like an example. Replace it with the output of `openssl rand -hex 32`."
        elif re.fullmatch(r"([\"']).*\1", value):
            yield f"The quotes around {name} are part of it, as Docker's --env-file keeps them. Remove them."
