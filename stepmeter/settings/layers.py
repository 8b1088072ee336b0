"""Lays the environment, the file and keyword arguments over each other, and names what is wrong."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.text import quoted
from stepmeter.settings.files import read_dotenv, read_toml

_S = TypeVar("_S", bound=BaseModel)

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


def load(
    schema: type[_S],
    path: str | os.PathLike[str] | None,
    env: Mapping[str, str] | None,
    overrides: Mapping[str, Any],
) -> tuple[_S, dict[str, str]]:
    """The settings, and the variables that are set."""
    ambient = env is None
    if env is None:
        env = {**read_dotenv(Path(".env")), **os.environ}
    env = {name: value.strip() for name, value in env.items() if value.strip()}
    path = path or env.get("STEPMETER_CONFIG")
    if path is None and ambient and Path("stepmeter.toml").exists():
        path = "stepmeter.toml"

    layers: dict[str, Mapping[str, Any]] = {}
    for variable, location in _FALLBACKS.items():
        if variable in env:
            layers[variable] = _nested(location, env[variable])
    if path is not None:
        layers[str(path)] = read_toml(Path(os.path.expanduser(path)))
    layers["Settings.load()"] = overrides

    return _validate(schema, layers, str(path or "Settings.load()")), env


def _validate(schema: type[_S], layers: Mapping[str, Mapping[str, Any]], default_origin: str) -> _S:
    merged: dict[str, Any] = {}
    for origin, layer in layers.items():
        if "secrets" in layer:
            raise ConfigurationError(f"{origin}: secrets come from the environment; remove `secrets`.")
        merged = _merge(merged, layer)
    try:
        return schema.model_validate(merged)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    origins = [origin for origin, layer in layers.items() if problem["loc"] and _has(layer, problem["loc"])]
    raise ConfigurationError(f"{origins[-1] if origins else default_origin}: {_describe(schema, problem)}")


def _describe(schema: type[BaseModel], problem: ErrorDetails) -> str:
    """Never shows the value: people paste keys into the wrong place."""
    location = [str(part) for part in problem["loc"] if part != "[key]"]
    name = quoted(".".join(location))
    if problem["type"] == "extra_forbidden":
        if variable := _SECRETS.get(".".join(location).lower()):
            return f"{name} is a secret. Remove it, and set {variable} in the environment or .env."
        close = difflib.get_close_matches(location[-1].lower(), _keys_beside(schema, location), n=1)
        return f"unknown setting {name}." + (f' Did you mean "{close[0]}"?' if close else "")
    if problem["type"] == "missing":
        return f"{name} is required."
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").removeprefix("String ")
    return f"{name} {reason}." if location else f"{reason}."


def _keys_beside(schema: type[BaseModel], location: list[str]) -> list[str]:
    section: Any = schema
    if len(location) > 1:
        annotation = schema.model_fields[location[0]].annotation
        section = (get_args(annotation) or (annotation,))[-1]
    return [key for key in section.model_fields if key != "secrets"] if issubclass(section, BaseModel) else []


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
