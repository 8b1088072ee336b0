"""Reads `stepmeter.toml`, `.env` and the environment as people write them, and names what is wrong."""

import codecs
import difflib
import io
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from dotenv.main import resolve_variables
from dotenv.parser import Binding, parse_stream
from pydantic import BaseModel, SecretStr, ValidationError
from pydantic_core import ErrorDetails

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.text import quoted
from stepmeter.settings.schema import Secrets, Settings

_VARIABLES = (
    "STEPMETER_ALERT_SECRET",
    "STEPMETER_API_TOKEN",
    "STEPMETER_CONFIG",
    "STEPMETER_DATABASE_URL",
    "STEPMETER_ENCRYPTION_KEYS",
    "STEPMETER_TEMPORAL_UI_URL",
)
# The variables that stand in for a setting the file leaves out.
_FALLBACKS = {
    "OPENAI_BASE_URL": ("providers", "openai", "base_url"),
    "ANTHROPIC_BASE_URL": ("providers", "anthropic", "base_url"),
    "STEPMETER_TEMPORAL_UI_URL": ("temporal_ui_url",),
}
# What people look for in the settings file, and where it is.
_SECRETS = {
    "database_url": "STEPMETER_DATABASE_URL",
    "encryption_keys": "STEPMETER_ENCRYPTION_KEYS",
    "api_token": "STEPMETER_API_TOKEN",
    "alerts.secret": "STEPMETER_ALERT_SECRET",
    "stripe.api_key": "STRIPE_API_KEY",
    "stripe.webhook_secret": "STRIPE_WEBHOOK_SECRET",
}
_OUR_LINE = re.compile(r"\s*((export|set)\s+)?(STEPMETER|TEMPORAL|STRIPE_(API|WEBHOOK)|OPENAI|ANTHROPIC)_")
_PASTED = {
    "[\u2018\u2019\u201c-\u201e]": "Replace the line's curly quotes with straight ones.",
    "[\xa0\u2000-\u200d\u202f\u2060\u3000\ufeff]": "Retype the line: it has a no-break or invisible space.",
    r"^\s*```": "Remove the Markdown fence.",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load_settings(
    path: str | os.PathLike[str] | None, env: Mapping[str, str] | None, overrides: Mapping[str, Any]
) -> Settings:
    ambient = env is None
    if env is None:
        env = {**_read_dotenv(Path(".env")), **os.environ}
    env = {name: value.strip() for name, value in env.items() if value.strip()}
    path = path or env.get("STEPMETER_CONFIG")
    if path is None and ambient and Path("stepmeter.toml").exists():
        path = "stepmeter.toml"

    layers: dict[str, Mapping[str, Any]] = {}
    for variable, location in _FALLBACKS.items():
        if variable in env:
            layers[variable] = _nested(location, env[variable])
    if path is not None:
        layers[str(path)] = _read_toml(Path(os.path.expanduser(path)))
    layers["Settings.load()"] = overrides

    settings = _validate(layers, str(path or "Settings.load()"))
    return settings.model_copy(update={"secrets": _secrets(env, settings)})


def _validate(layers: Mapping[str, Mapping[str, Any]], default_origin: str) -> Settings:
    merged: dict[str, Any] = {}
    for origin, layer in layers.items():
        if "secrets" in layer:
            raise ConfigurationError(f"{origin}: secrets come from the environment; remove `secrets`.")
        merged = _merge(merged, layer)
    try:
        return Settings.model_validate(merged)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    origins = [origin for origin, layer in layers.items() if problem["loc"] and _has(layer, problem["loc"])]
    raise ConfigurationError(f"{origins[-1] if origins else default_origin}: {_describe(problem)}")


def _describe(problem: ErrorDetails) -> str:
    """Never shows the value: people paste keys into the wrong place."""
    location = [str(part) for part in problem["loc"] if part != "[key]"]
    name = quoted(".".join(location))
    if problem["type"] == "extra_forbidden":
        if variable := _SECRETS.get(".".join(location).lower()):
            return f"{name} is a secret. Remove it, and set {variable} in the environment or .env."
        close = difflib.get_close_matches(location[-1].lower(), _keys_beside(location), n=1)
        return f"unknown setting {name}." + (f' Did you mean "{close[0]}"?' if close else "")
    if problem["type"] == "missing":
        return f"{name} is required."
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").removeprefix("String ")
    return f"{name} {reason}." if location else f"{reason}."


def _keys_beside(location: list[str]) -> list[str]:
    section: Any = Settings
    if len(location) > 1:
        annotation = Settings.model_fields[location[0]].annotation
        section = (get_args(annotation) or (annotation,))[-1]
    return [key for key in section.model_fields if key != "secrets"] if issubclass(section, BaseModel) else []


def _secrets(env: Mapping[str, str], settings: Settings) -> Secrets:
    def one(name: str) -> SecretStr | None:
        return SecretStr(env[name]) if name in env else None

    def several(name: str) -> list[SecretStr]:
        return [SecretStr(part.strip()) for part in env.get(name, "").split(",") if part.strip()]

    return Secrets(
        database_url=one("STEPMETER_DATABASE_URL"),
        encryption_keys=several("STEPMETER_ENCRYPTION_KEYS"),
        api_token=one("STEPMETER_API_TOKEN"),
        alert_secret=one("STEPMETER_ALERT_SECRET"),
        stripe_api_key=one("STRIPE_API_KEY"),
        stripe_webhook_secrets=several("STRIPE_WEBHOOK_SECRET"),
        platform_keys={
            name: SecretStr(env[provider.api_key_env])
            for name, provider in settings.providers.items()
            if provider.api_key_env is not None and provider.api_key_env in env
        },
        temporal={name: SecretStr(value) for name, value in env.items() if name.startswith("TEMPORAL_")},
    )


def _read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ConfigurationError(f"{path}: cannot be read ({error.strerror}).") from None
    return decoded(data, str(path))


def decoded(data: bytes, origin: str) -> str:
    """UTF-8, or whatever a byte-order mark says, with every kind of line end as a newline."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigurationError(f"{origin}: line {line} is not UTF-8. Save it as UTF-8.") from None
    if "\0" in text:
        raise ConfigurationError(f"{origin}: is not UTF-8 text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_toml(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        hint = _pasted(text.split("\n")[int(place[1]) - 1]) if place else None
        raise ConfigurationError(f"{path}: is not valid TOML: {error}. {hint or ''}".strip()) from None


def _pasted(line: str) -> str | None:
    """Names what copying from a web page or a word processor has left in a line."""
    return next((remedy for pattern, remedy in _PASTED.items() if re.search(pattern, line)), None)


def _read_dotenv(path: Path) -> dict[str, str]:
    if not path.is_file():
        return {}
    pairs = []
    for binding in parse_stream(io.StringIO(_read_text(path))):
        _check_line(path, binding)
        if binding.key is not None:
            _check_spelling(path, binding.key)
            pairs.append((binding.key, binding.value))
    return {name: value or "" for name, value in resolve_variables(pairs, override=False).items()}


def _check_line(path: Path, binding: Binding) -> None:
    text = binding.original.string
    # The file is shared with the user's other tools, so only a line that is ours can be wrong.
    if not _OUR_LINE.match(text):
        return
    # A binding begins with the empty lines above it.
    line = binding.original.line + text.removesuffix(text.lstrip()).count("\n")
    if binding.error or not re.fullmatch(r"\w+", binding.key or ""):
        raise ConfigurationError(f"{path}: line {line} is not of the form NAME=value.")
    if remedy := _pasted((binding.value or "").strip()):
        raise ConfigurationError(f"{path}: line {line} cannot be right. {remedy}")


def _check_spelling(path: Path, name: str) -> None:
    close = difflib.get_close_matches(name.upper(), _VARIABLES, n=1, cutoff=0.9)
    if close and name not in _VARIABLES:
        raise ConfigurationError(f'{path}: unknown variable {quoted(name)}. Did you mean "{close[0]}"?')


def _nested(location: tuple[str, ...], value: Any) -> dict[str, Any]:
    return {location[0]: _nested(location[1:], value) if location[1:] else value}


def _merge(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    for key, value in over.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merge(merged[key], value) if both_tables else value
    return merged


def _has(layer: Any, location: tuple[int | str, ...]) -> bool:
    if not location or not isinstance(layer, Mapping):
        return True
    return location[0] in layer and _has(layer[location[0]], location[1:])
