"""Lays the environment, the file and keyword arguments over each other, and names what is wrong."""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.spelling import did_you_mean
from stepmeter.core.text import quoted
from stepmeter.settings.billing import DEFAULT_PLANS
from stepmeter.settings.fields import Section
from stepmeter.settings.files import WrittenFloat, check_size, read_dotenv, read_toml, unread_files
from stepmeter.settings.schema import Schema
from stepmeter.settings.secrets import expanded, read_secrets, weak_secrets
from stepmeter.settings.slips import slips_in
from stepmeter.settings.variables import unread_variables

_logger = logging.getLogger("stepmeter.settings")

_GROUPED = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_MONEY = re.compile("usd|price")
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


class Settings(Schema):
    """Stepmeter's settings. Build them with `Settings.load`."""

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str] | None = None,
        *,
        env: Mapping[str, str] | None = None,
        **overrides: Any,
    ) -> "Settings":
        """Reads the settings file and the environment; keyword arguments win over the file.

        `path` defaults to `$STEPMETER_CONFIG`, then `./stepmeter.toml`. `env` defaults to the process's
        environment on top of `./.env`. Given an `env`, nothing is read from the working directory.
        What is valid but probably a slip is logged as a warning.
        """
        settings, warnings = read_settings(path, env, overrides)
        for warning in warnings:
            _logger.warning("%s", warning)
        return settings


def read_settings(
    path: str | os.PathLike[str] | None, env: Mapping[str, str] | None, overrides: Mapping[str, Any]
) -> tuple[Settings, list[str]]:
    """The settings, and the warnings about them."""
    ambient = env is None
    if env is None:
        env = {**read_dotenv(Path(".env")), **os.environ}
    env = dict(_set_variables(env))
    path = path or env.get("STEPMETER_CONFIG")
    if path is None and ambient and Path("stepmeter.toml").exists():
        path = "stepmeter.toml"

    warnings = list(unread_files()) if path is None and ambient else []
    layers: dict[str, Mapping[str, Any]] = {}
    for variable, location in _FALLBACKS.items():
        if variable in env:
            layers[variable] = _nested(location, env[variable])
    if path is not None:
        if "://" in str(path):  # Not shown, as it may hold a password.
            raise ConfigurationError(
                "The settings file must be a path, not a URL. A database URL goes in STEPMETER_DATABASE_URL."
            )
        layers[str(path)] = read_toml(Path(os.path.expanduser(path)))
    layers["Settings.load()"] = overrides
    for origin, layer in layers.items():
        check_size(origin, layer)
        warnings += (f"{origin}: {slip}" for slip in _misread(layer))

    settings = _validate(layers, str(path or "Settings.load()"))
    keys = {name: each.api_key_env for name, each in settings.providers.items() if each.api_key_env}
    providers = {name: each.with_secrets(env) for name, each in settings.providers.items()}
    others = {
        name: expanded(name, value) for each in providers.values() for name, value in each.secrets.items()
    }
    settings = settings.model_copy(update={"secrets": read_secrets(env, keys), "providers": providers})
    warnings += unread_variables(env, [*_dotted_names(settings)], [*keys.values(), *others])
    warnings += weak_secrets(env)
    return settings, [*warnings, *slips_in(settings)]


def _set_variables(env: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Leaves out a variable that is blank, or None, which `os.getenv` gives for a missing one."""
    if not hasattr(env, "items"):
        raise ConfigurationError(f"`env` must be a mapping, such as os.environ, not {type(env).__name__}.")
    for name, value in env.items():
        if not isinstance(value, str | None):
            raise ConfigurationError(f"{name} in `env` must be a string, not {type(value).__name__}.")
        if value and value.strip():
            yield name, value.strip()


def _misread(table: Mapping[Any, Any], within: str = "") -> Iterator[str]:
    """What validation would read otherwise than it was meant, and leave no trace of."""
    seen: dict[str, str] = {}
    for key, value in table.items():
        name = f"{within}{key}"
        if (first := seen.setdefault(str(key).strip().lower(), name)) != name:
            yield f"{quoted(first)} and {quoted(name)} are one name, so one may override the other. Keep one."
        text = value.text if isinstance(value, WrittenFloat) else value
        if isinstance(value, Mapping):
            yield from _misread(value, f"{name}.")
        elif isinstance(text, str) and _GROUPED.fullmatch(text.strip()) and not _MONEY.search(str(key)):
            yield (
                f"{quoted(name)} is read as {float(text):g}, because the point in {text.strip()} is a "
                f"decimal point. For thousands, write {text.strip().replace('.', '_')}."
            )


def _dotted_names(settings: Settings) -> Iterator[str]:
    """The settings at the top of the file, those of its tables, and those of each plan."""
    yield from (name for name, value in settings if not isinstance(value, Section))
    plans = [(f"plans.{name}", plan) for name, plan in settings.plans.items() if name in DEFAULT_PLANS]
    for name, table in (*settings, *plans):
        if isinstance(table, Section) and name != "secrets":
            yield from (f"{name}.{key}" for key, _ in table)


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
        if len(location) > 1 and location[-1] in Settings.model_fields:
            return f"unknown setting {name}. Move {location[-1]} above the file's first [table]."
        return f"unknown setting {name}.{did_you_mean(location[-1], _keys_beside(location))}"
    if problem["type"] == "missing":
        return f"{name} is required."
    if problem["type"] == "model_type":
        return f"{name} should be a table, such as {{ key = value }}."
    if problem["type"] in ("int_parsing", "int_from_float"):
        is_limit = location[0] == "plans" and location[2:] == ["credits"]
        or_unlimited = ', or "unlimited"' if is_limit else ""
        return f'{name} should be a whole number, such as 5000 or "5,000"{or_unlimited}.'
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").removeprefix("String ")
    return f"{name} {reason}." if location else f"{reason}."


def _keys_beside(location: list[str]) -> list[str]:
    section: Any = Settings
    for part in location[:-1]:
        # A part is a field, or a name of the user's in a table of sections.
        if part in section.model_fields:
            section = next(_sections_in(section.model_fields[part].annotation), section)
    return [key for key in section.model_fields if key != "secrets"]


def _sections_in(annotation: Any) -> Iterator[Any]:
    if get_args(annotation):
        for argument in get_args(annotation):
            yield from _sections_in(argument)
    elif hasattr(annotation, "model_fields"):
        yield annotation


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
