"""Stepmeter's metrics, on the Temporal runtime's meter. No label names an organization or a user."""

from datetime import timedelta
from functools import lru_cache

from temporalio.client import Client
from temporalio.common import MetricMeter
from temporalio.runtime import Runtime

from stepmeter.core.errors import ProviderError
from stepmeter.core.wire import Entry
from stepmeter.ledger.step import Admission


class Metrics:
    def __init__(self, meter: MetricMeter) -> None:
        self._on = meter is not MetricMeter.noop
        self._calls = meter.create_counter("stepmeter_calls", "Attempts that were admitted, by outcome")
        self._tokens = meter.create_counter("stepmeter_tokens", "Tokens of answered calls")
        self._credits = meter.create_counter("stepmeter_credits", "Credits charged")
        self.refusals = meter.create_counter("stepmeter_refusals", "Steps refused for quota")
        self.waits = meter.create_counter("stepmeter_waits", "Calls that had to wait their turn")
        self.unmetered = meter.create_counter("stepmeter_unmetered_calls", "Model calls seen, not metered")
        self._backlog = meter.create_gauge("stepmeter_journal_backlog", "Uncommitted journal entries")
        self._backlog_age = meter.create_gauge_float(
            "stepmeter_journal_backlog_age_seconds", "Age of the oldest uncommitted entry"
        )
        duration = meter.create_histogram_timedelta
        self.guard_latency = duration("stepmeter_guard_latency", "The guard's round trip", "duration")
        self.track_latency = duration("stepmeter_track_latency", "Tracking's round trip", "duration")
        self.billing_lag = duration("stepmeter_billing_lag", "From a Stripe event to its effect", "duration")

    @staticmethod
    def of(client: Client) -> "Metrics":
        return _of_runtime(client.service_client.config.runtime or Runtime.default())

    def call(self, admission: Admission, error: BaseException | None = None) -> None:
        if not self._on:
            return
        outcome = "answered" if error is None else "error" if isinstance(error, Exception) else "cancelled"
        outcome = error.kind if isinstance(error, ProviderError) else outcome
        # A name that the provider turned down may be anything a customer typed.
        model = admission.quote.model if outcome not in ("not_found", "bad_request", "auth") else "unknown"
        self._calls.add(
            1, _labels(admission.quote.provider, model, admission.provider_type) | {"outcome": outcome}
        )

    def charge(self, entry: Entry) -> None:
        if self._on:
            labels = _labels(entry["provider"], entry["model"], entry["provider_type"])
            self._credits.add(entry["credits"], labels)
            for direction in ("input", "output"):
                self._tokens.add(
                    entry["usage"][f"{direction}_tokens"] or 0, labels | {"direction": direction}
                )

    def backlog(self, entries: int, age: timedelta) -> None:
        self._backlog.set(entries)
        self._backlog_age.set(age.total_seconds())


@lru_cache(maxsize=8)
def _of_runtime(runtime: Runtime) -> Metrics:
    return Metrics(runtime.metric_meter)


def _labels(provider: str, model: str, provider_type: str) -> dict[str, str]:
    return {"provider": provider, "model": model, "provider_type": provider_type}
