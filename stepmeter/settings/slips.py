"""Values that are valid, and probably not what was meant. Each warning ends in its remedy."""

import re
from collections.abc import Iterator
from decimal import Decimal

from stepmeter.core.checks import UNLIMITED
from stepmeter.core.model_names import is_pattern
from stepmeter.core.spelling import closest
from stepmeter.core.text import quoted
from stepmeter.settings.billing import DEFAULT_PLANS
from stepmeter.settings.enforcement import is_observing
from stepmeter.settings.schema import Schema

STEP_TYPES = ("llm", "embedding")
# Those that `@metered` activities commonly give themselves.
_OTHER_TYPES = ("rerank", "moderation", "speech2text", "tts", "image", "audio", "video", "other")
_EMBEDS = re.compile(r"embed|:voyage|[:/](bge|gte|e5)-|minilm")
_CHATS = re.compile(r"[:/](gpt-|claude-|o\d)")
_DOES_NEITHER = re.compile(r"rerank|moderation|whisper|transcribe|\btts\b|gpt-image|dall-e")
_NO_PRICE = re.compile(r"(prod|sub|si|cus|plink|cs)_|https?://|price_\w+[,\s]+price_")
# How many days, weeks and months one period can touch.
_REFILLS_IN_A_PERIOD = {"day": 32, "week": 6, "month": 1}
_LEAST_USD_PER_MILLION = Decimal("0.0005")


def slips_in(settings: Schema) -> Iterator[str]:
    yield from _in_pricing(settings)
    yield from _in_models(settings)
    yield from _in_plans(settings)
    yield from _in_plan_rules(settings)
    yield from _in_limits(settings)
    yield from _in_prices(settings)
    for model_type, model in settings.default_models.items():
        if model_type not in STEP_TYPES:
            yield f"default_models.{model_type} is never used. Name it llm or embedding."
        elif slip := unfit_default(settings, model_type, model):
            yield slip


def unfit_default(settings: Schema, model_type: str, model: str) -> str | None:
    name, declared = model.lower(), settings.model(model).type
    if declared == model_type:
        return None
    if model_type == "llm" and (declared == "embedding" or _EMBEDS.search(name)):
        looks = "an embedding model"
    elif _DOES_NEITHER.search(name):
        looks = "a model for neither chat nor embeddings"
    elif model_type == "embedding" and _CHATS.search(name) and not _EMBEDS.search(name):
        looks = "a chat model"
    else:
        return None
    return (
        f"The default {model_type} model, {quoted(model)}, looks like {looks}. "
        f'Choose another, or give it type = "{model_type}" under [models].'
    )


def _in_pricing(settings: Schema) -> Iterator[str]:
    pricing = settings.pricing
    known = {*STEP_TYPES, *_OTHER_TYPES, *(model.type for model in settings.models.values())}
    for name in pricing.model_types:
        if name not in known:
            yield (
                f"pricing.model_types.{name} prices no step, as steps are of the type llm or embedding. "
                "Rename it, or give models that type under [models]. As it is, it prices only "
                f'`@metered` and `track_usage` calls with model_type="{name}".'
            )
    if pricing.usd_per_credit is None:
        if "unpriced_credits" in pricing.model_fields_set:
            yield "pricing.unpriced_credits does nothing without usd_per_credit. Set pricing.credits instead."
    elif "credits" in pricing.model_fields_set:
        yield (
            "pricing.credits does nothing beside usd_per_credit. "
            "For calls of unknown cost, set pricing.unpriced_credits instead."
        )


def _in_models(settings: Schema) -> Iterator[str]:
    for key, rule in settings.models.items():
        provider, _, name = key.partition(":")
        if name.lower().startswith(f"{provider}:"):
            yield f"models.{quoted(key)} never matches, as it names its provider twice. Remove one."
        elif re.search(r"[,|{^$\\]|\.\*$", name) and not re.search(r"\d\.\*$", name):
            yield f"models.{quoted(key)} never matches. Write one name, or a pattern with * and ?."
        elif rule.credits and not is_pattern(name) and not settings.is_on_platform(provider, name):
            yield (
                f"models.{quoted(key)} prices no step, as the model may not run on the platform's key. "
                f"Add it to providers.{provider}.platform_models, or remove its credits."
            )
        rates = (value for name, value in rule if name.endswith("_usd_per_million"))
        if any(rate and rate < _LEAST_USD_PER_MILLION for rate in rates):
            yield f"models.{quoted(key)} seems to have the price of one token. Give that of a million."


def _in_plans(settings: Schema) -> Iterator[str]:
    for name, plan in settings.plans.items():
        if (meant := closest(name, DEFAULT_PLANS)) and meant not in name:
            yield f"plans.{name} adds a plan beside {meant}. To change that one, correct the name."
        if plan.overage and plan.credits == UNLIMITED:
            yield f"plans.{name}.overage does nothing, as its credits are unlimited. Remove one of them."
        if plan.per_seat and not plan.stripe_prices:
            yield f"plans.{name}.per_seat does nothing, as seats come from Stripe. Give it stripe_prices."


def _in_plan_rules(settings: Schema) -> Iterator[str]:
    for name, plan in settings.plans.items():
        # These are no errors, because the rules do apply to an organization whose limit is set by hand.
        for key in ("rollover", "refills"):
            if getattr(plan, key) and plan.credits == UNLIMITED:
                yield f"plans.{name}.{key} does nothing, as its credits are unlimited. Remove one of them."
        if plan.rollover and plan.credits == 0:
            yield f"plans.{name}.rollover does nothing, as only the plan's own credits roll over. Remove it."
        for place, refill in enumerate(plan.refills or ()):
            most = refill.credits * _REFILLS_IN_A_PERIOD[refill.every]
            if refill.monthly_cap and refill.monthly_cap >= most:
                yield (
                    f"plans.{name}.refills.{place}.monthly_cap does nothing, as the refill gives at most "
                    f"{most:,} credits in a period. Lower it, or remove it."
                )
        for key, pattern in plan.model_patterns():
            provider, _, model = pattern.partition(":")
            is_one_model = provider in settings.providers and not is_pattern(model)
            if is_one_model and not settings.is_on_platform(provider, model):
                yield (
                    f"{quoted(pattern)} in plans.{name}.{key} does nothing, as the model may not run on the "
                    f"platform's key. Add it to providers.{provider}.platform_models, or remove it."
                )


def _in_limits(settings: Schema) -> Iterator[str]:
    switches = {
        "self_hosted = true": settings.self_hosted,
        "tracking = false": not settings.tracking,
        'enforcement = "off"': settings.enforcement == "off",
    }
    limits = ['enforcement = "strict"'] * (settings.enforcement == "strict")
    for name, plan in settings.plans.items():
        limits += [f"plans.{name}.enforcement"] * (plan.enforcement == "strict")
        limits += [
            f"plans.{name}.{key}" for key, value in plan if key.endswith("_budget") and value is not None
        ]
        idle = ["caps", "concurrent_calls", "allowed_models"]
        # With enforcement off, credits are still booked to their sources.
        idle += ["rollover", "refills"] * (settings.self_hosted or not settings.tracking)
        limits += [f"plans.{name}.{key}" for key in idle if getattr(plan, key)]
    if cause := next((switch for switch, is_set in switches.items() if is_set), None):
        yield from (f"{limit} does nothing with {cause}. Remove one of them." for limit in limits)
    if is_observing(settings):
        if settings.refuse_unmetered_calls:
            yield 'refuse_unmetered_calls only warns with enforcement = "observe". Set it when you enforce.'
        if (
            settings.when_database_is_down == "refuse"
            and "when_database_is_down" in settings.model_fields_set
        ):
            yield 'when_database_is_down = "refuse" does nothing with enforcement = "observe". Remove it.'
    alerts = settings.alerts
    if "thresholds" in alerts.model_fields_set and alerts.thresholds and not alerts.enabled:
        yield "alerts.thresholds tells nobody. Set alerts.webhook_url or alerts.workflow."


def _in_prices(settings: Schema) -> Iterator[str]:
    prices = [
        (f"plans.{name}", price) for name, plan in settings.plans.items() for price in plan.stripe_prices
    ]
    prices += [
        (f"packs.{name}", pack.stripe_price) for name, pack in settings.packs.items() if pack.stripe_price
    ]
    owners: dict[str, str] = {}
    for owner, price in prices:
        if (first := owners.setdefault(price, owner)) != owner:
            yield f"{first} and {owner} are both sold at the Stripe price {quoted(price)}. Give each its own."
        if _NO_PRICE.match(price):
            yield (
                f"{owner} has the Stripe price {quoted(price)}, which looks like "
                f"{'a product' if price.startswith('prod_') else 'something else'}. "
                "Give one price's id (price_…) or lookup key, from the product's page in Stripe."
            )
