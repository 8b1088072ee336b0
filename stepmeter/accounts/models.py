"""The registry: which models there are, what they cost and which are the defaults."""

import asyncio
import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING

from stepmeter.accounts.pricing import fixed_credits
from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.core.checks import split_model
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.model_names import distance, is_pattern
from stepmeter.core.spelling import did_you_mean
from stepmeter.core.text import quoted
from stepmeter.db import credentials
from stepmeter.records import ModelInfo
from stepmeter.settings import Settings
from stepmeter.settings.slips import STEP_TYPES, unfit_default

if TYPE_CHECKING:
    from stepmeter.providers.prices import ListedModel

_logger = logging.getLogger(__name__)


def has_platform_key(settings: Settings, provider: str) -> bool:
    return settings.providers[provider].api_key_env is None or provider in settings.secrets.platform_keys


class Models:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def defaults(self, organization_id: checks.Id | None = None) -> dict[str, str]:
        """By model type: the settings' defaults, with an organization's own over them."""
        own: dict[str, str] = {}
        if organization_id is not None:
            async with self._store.organization(organization_id) as (connection, row):
                own = await credentials.default_models_of(connection, row["id"])
        return self._store.settings.default_models | own

    async def set_default(self, organization_id: checks.Id, model_type: str, model: str | None) -> None:
        """Sets the model for an organization's steps that name none. None returns to the settings'."""
        model_type = checks.identifier("`model_type`", model_type).strip().lower()
        if model is not None:
            provider, name = split_model(model)
            self._store.settings.provider(provider)
            model = f"{provider}:{name}"
        if model_type not in STEP_TYPES:
            raise InvalidRequest('Steps use the defaults for the model types "llm" and "embedding" only.')
        async with self._store.organization(organization_id, lock=True) as (connection, row):
            await credentials.set_default_model(connection, row["id"], model_type, model)
        if model and (slip := unfit_default(self._store.settings, model_type, model)):
            _logger.warning("%s", slip)

    async def list(
        self, *, provider: str | None = None, organization_id: checks.Id | None = None
    ) -> list[ModelInfo]:
        """The models in the price list and the settings. A step can also name one that is in neither."""
        settings = self._store.settings
        known = [*dict.fromkeys((*settings.providers, checks.APP_PROVIDER))]
        providers = known if provider is None else [checks.as_str("provider", provider).strip().lower()]
        if providers[0] not in known:
            settings.provider(providers[0])
        defaults = await self.defaults(organization_id)
        # In a thread, because the first call loads the price list.
        return await asyncio.to_thread(
            lambda: [model for name in providers for model in _models_of(settings, name, defaults)]
        )


def _listed(settings: Settings, provider: str) -> list["ListedModel"]:
    from stepmeter.providers.prices import listed_models, price_list_of

    return listed_models(price_list_of(settings, provider))


def _models_of(settings: Settings, provider: str, defaults: dict[str, str]) -> list[ModelInfo]:
    listed = {f"{provider}:{model.id}": model for model in _listed(settings, provider)}
    default_types = {model_id: model_type for model_type, model_id in defaults.items()}
    models, usual_type = [], "llm" if provider in settings.providers else "other"
    spelt = {model_id.lower() for model_id in listed}
    unlisted = [key for key in settings.models if not is_pattern(key) and key.lower() not in spelt]
    for model_id in sorted({*listed, *unlisted, *default_types}):
        if not model_id.startswith(f"{provider}:"):
            continue
        own, known = settings.model(model_id), listed.get(model_id)
        model_type = own.type or (known.type if known else default_types.get(model_id, usual_type))
        input_usd, output_usd = (
            getattr(known, rate, None) if getattr(own, rate) is None else getattr(own, rate)
            for rate in ("input_usd_per_million", "output_usd_per_million")
        )
        models.append(
            ModelInfo(
                id=model_id,
                type=model_type,
                credits=fixed_credits(settings, model_id, model_type),
                per=own.per,
                input_usd_per_million=input_usd,
                output_usd_per_million=output_usd,
                on_platform=settings.is_on_platform(provider, model_id[len(provider) + 1 :]),
                is_default=model_id in default_types,
            )
        )
    return models


def unmatched_rules(settings: Settings) -> Iterator[str]:
    """Warnings of the rules that fit no model in their provider's price list, which this may load."""
    for provider, config in settings.providers.items():
        if config.price_list and not _listed(settings, provider):
            yield (
                f"providers.{provider}.price_list names no provider in genai-prices, so it prices nothing. "
                "Correct it, or give the models their input_usd_per_million under [models]."
            )
        rules = {
            f"models.{quoted(key)}": key.partition(":")[2]
            for key, rule in settings.models.items()
            # Whoever gives a model's own price knows that the list lacks it.
            if key.startswith(f"{provider}:") and rule.input_usd_per_million is None
        }
        for rule in config.platform_models:
            if rule != "*" and settings.model(f"{provider}:{rule}").input_usd_per_million is None:
                where = f"{quoted(rule)} in providers.{provider}.platform_models"
                rules[where] = rule.lower().removeprefix(f"{provider}:")
        listed = [model.id for model in _listed(settings, provider)] if rules else []
        for where, rule in rules.items() if listed else ():
            if all(distance(rule, name) is None and distance(name, rule) is None for name in listed):
                yield (
                    f"{where} matches no model in the price list.{did_you_mean(rule, listed)} "
                    "If the name is right, give the model its input_usd_per_million under [models]."
                )
