"""Every setting, with its default."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, field_validator, model_validator

from stepmeter.core.checks import ACTIVITY_PROVIDER, APP_PROVIDER, split_model
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.model_names import distance
from stepmeter.core.money import CreditFormat
from stepmeter.core.text import quoted
from stepmeter.settings.billing import DEFAULT_PLANS, CreditUnit, Pack, Plan, Stripe
from stepmeter.settings.fields import (
    Credits,
    Days,
    HttpUrl,
    Interval,
    ModelId,
    Name,
    Positive,
    Seconds,
    Section,
    Usd,
    Whole,
    folded,
    import_path,
)
from stepmeter.settings.providers import DEFAULT_PROVIDERS, Model, Provider
from stepmeter.settings.secrets import Secrets

_NO_RULE = Model()


class Pricing(Section):
    credits: Credits = 1
    model_types: dict[Name, Credits] = {}
    usd_per_credit: Annotated[Usd, Field(gt=0)] | None = None
    unpriced_credits: Positive = 1


class Alerts(Section):
    thresholds: list[Annotated[Whole, Field(ge=1, le=1000)]] = [80, 100]
    caps: bool = False
    webhook_url: HttpUrl | None = None
    workflow: str | None = None
    task_queue: str | None = None

    @model_validator(mode="after")
    def _workflow_has_a_queue(self) -> Self:
        if (self.workflow is None) != (self.task_queue is None):
            raise ValueError("should have both `workflow` and `task_queue`, or neither")
        return self

    @property
    def enabled(self) -> bool:
        return bool(self.webhook_url or self.workflow)


class CustomerPage(Section):
    show_costs: bool = False
    show_reasons: bool = False


def _on_off_or_all(value: Any) -> Any:
    try:
        return "all" if folded(value) == "all" else TypeAdapter(bool).validate_python(value)
    except ValueError:
        raise ValueError('should be true, false or "all"') from None


class Schema(Section):
    meter_sdk_calls: Annotated[bool | Literal["all"], BeforeValidator(_on_off_or_all)] = False
    refuse_unmetered_calls: bool = False
    enforcement: Annotated[Literal["soft", "strict", "observe", "off"], BeforeValidator(folded)] = "soft"
    when_database_is_down: Annotated[Literal["refuse", "allow"], BeforeValidator(folded)] = "refuse"
    tracking: bool = True
    self_hosted: bool = False
    create_organizations: bool = True
    task_queue: Annotated[str, Field(min_length=1, max_length=200)] = "stepmeter"
    embedded_worker: bool = True
    data_converter: Annotated[str, AfterValidator(import_path)] | None = None
    search_attributes: bool = False
    temporal_ui_url: HttpUrl | None = None
    sweep_interval_seconds: Annotated[Interval, Field(le=86_400)] = 60
    commit_after_seconds: Seconds = 600
    journal_retention_days: Days = 30
    hold_seconds: Annotated[Seconds, Field(ge=1)] = 120
    wait_poll_seconds: Seconds = 600
    max_history_bytes: Annotated[Whole, Field(ge=1_000_000)] = 50 * 2**20
    max_history_events: Annotated[Whole, Field(ge=300)] = 50 * 2**10
    database_pool_size: Annotated[Whole, Field(ge=1, le=1000)] = 10
    database_timeout_seconds: Seconds = 10
    database_sleep_seconds: Annotated[Interval, Field(le=86_400)] = 0
    plans: dict[Name, Plan] = Field(default={}, validate_default=True)
    providers: dict[Name, Provider] = Field(default={}, validate_default=True)
    models: dict[ModelId, Model] = {}
    default_models: dict[Name, ModelId] = {}
    pricing: Pricing = Pricing()
    credit_unit: CreditUnit | None = None
    packs: dict[Name, Pack] = {}
    alerts: Alerts = Alerts()
    stripe: Stripe = Stripe()
    customer_page: CustomerPage = CustomerPage()
    secrets: Secrets = Secrets()

    @property
    def credit_format(self) -> CreditFormat:
        unit = self.credit_unit
        return CreditFormat(unit.name, unit.credits) if unit else CreditFormat()

    def provider(self, name: str) -> Provider:
        if name == APP_PROVIDER and name not in self.providers:
            raise InvalidRequest(
                'The provider "app" stands for your own work, so it has no API and no keys. '
                "Charge for it with `@metered` or `meter.spend`."
            )
        if name not in self.providers:
            raise InvalidRequest(
                f"Unknown provider {quoted(name)}. Use one of {', '.join(self.providers)}, "
                "or add it under [providers] in stepmeter.toml."
            )
        return self.providers[name]

    def model(self, model_id: str) -> Model:
        """What `[models]` says of a "provider:model". Each key comes from the closest rule that has it."""
        provider, _, name = model_id.partition(":")
        fitting = [
            (apart, rule)
            for key, rule in self.models.items()
            if key.startswith(f"{provider.lower()}:")
            and (apart := distance(key.partition(":")[2], name)) is not None
        ]
        merged: dict[str, Any] = {}
        for _apart, rule in sorted(fitting, key=lambda each: each[0]):
            # `per` belongs to the `credits` beside it, so a closer price does not inherit it.
            price = {} if rule.credits is None else {"per": rule.per}
            merged = {key: value for key, value in rule if value is not None} | price | merged
        return Model.model_construct(**merged) if merged else _NO_RULE

    def is_on_platform(self, provider: str, model: str) -> bool:
        """Whether `platform_models` lets a model run on the platform's key."""
        if provider == APP_PROVIDER and provider not in self.providers:
            return True
        rules = self.providers[provider].platform_models
        in_full = [rule.partition(":")[2] for rule in rules if rule.lower().startswith(f"{provider}:")]
        return any(distance(rule, model) is not None for rule in (*rules, *in_full))

    def can_match(self, pattern: str) -> bool:
        """Whether the provider of a pattern in a `models` list exists."""
        return pattern.partition(":")[0] in ("*", APP_PROVIDER, ACTIVITY_PROVIDER, *self.providers)

    @field_validator("plans", mode="before")
    @classmethod
    def _with_default_plans(cls, plans: Any) -> Any:
        return _over(DEFAULT_PLANS, plans)

    @field_validator("providers", mode="before")
    @classmethod
    def _with_default_providers(cls, providers: Any) -> Any:
        return _over(DEFAULT_PROVIDERS, providers)

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        called = [model for model in self.models if split_model(model)[0] != APP_PROVIDER]
        for model in (*called, *self.default_models.values()):
            if split_model(model)[0] not in self.providers:
                raise ValueError(f"the model {quoted(model)} names a provider that is not in [providers]")
        owners: dict[str, str] = {}
        for name, plan in self.plans.items():
            if plan.stripe_prices and name == "trial":
                raise ValueError(
                    "plans.trial cannot have stripe_prices: put the price in the plan that is tried"
                )
            if plan.overage and name in ("free", "trial"):
                raise ValueError(f"plans.{name} cannot have overage: only a paying organization is invoiced")
            if plan.rollover and name == "trial":
                raise ValueError("plans.trial cannot have rollover: nothing rolls over from a trial")
            for key, pattern in plan.model_patterns():
                if not self.can_match(pattern):
                    raise ValueError(
                        f"plans.{name}.{key} has {quoted(pattern)}, whose provider is not in [providers]"
                    )
            for price in plan.stripe_prices:
                if owners.setdefault(price, name) != name:
                    raise ValueError(
                        f"the price {quoted(price)} is in plans.{owners[price]} and plans.{name}"
                    )
        return self


def _over(defaults: Mapping[str, Mapping[str, Any]], given: Any) -> Any:
    """Lays the user's tables over the default ones, key by key."""
    if not isinstance(given, Mapping):
        return given
    merged: dict[Any, Any] = dict(defaults)
    for name, table in given.items():
        name = folded(name)
        merged[name] = {**merged.get(name, {}), **table} if isinstance(table, Mapping) else table
    return merged
