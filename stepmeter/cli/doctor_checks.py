"""The checks of `stepmeter doctor`. None of them changes anything."""

import os
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Literal

from temporalio.client import Client
from temporalio.service import RPCError

from stepmeter.accounts import lease, older_processes, presence
from stepmeter.accounts.credentials import rotate
from stepmeter.accounts.models import unmatched_rules
from stepmeter.billing.selling import account, catalog, checklist
from stepmeter.client.connection import check_namespace, connect
from stepmeter.core.encryption import Keyring
from stepmeter.core.errors import ConfigurationError, ProviderError, StepmeterError
from stepmeter.core.text import count, quoted
from stepmeter.db import schema
from stepmeter.db.processes import Process, recent
from stepmeter.ledger.alerts import signing_key
from stepmeter.meter import Stepmeter
from stepmeter.providers.keys import checked_key
from stepmeter.providers.target import Target
from stepmeter.reports import health
from stepmeter.settings import Settings
from stepmeter.settings.enforcement import enforcement_of
from stepmeter.settings.layers import read_settings

_TIMEOUT = timedelta(seconds=10)
_NEEDS = {
    "database": ("settings",),
    "schema": ("settings", "database"),
    "temporal": ("settings",),
    "worker": ("settings", "temporal"),
    "sweep": ("settings", "temporal"),
    "keys": ("settings",),
    "stripe": ("settings",),
}


@dataclass(frozen=True)
class Finding:
    status: Literal["ok", "warning", "failed", "skipped"]
    detail: str
    """For a warning or a failure, it ends in the remedy."""


class Examination:
    """Connects to each thing when a check first needs it. A fault is reported once, where it lies."""

    def __init__(self, stack: AsyncExitStack) -> None:
        self._stack = stack
        self._failed: set[str] = set()
        self._connected: Client | None = None

    async def run(self, check: str) -> list[Finding]:
        if causes := [name for name in _NEEDS.get(check, ()) if name in self._failed]:
            return [Finding("skipped", f"The {causes[0]} check failed.")]
        findings = []
        try:
            async for finding in getattr(self, f"_check_{check}")():
                findings.append(finding)
        except StepmeterError as error:
            findings.append(Finding("failed", error.message))
        except RPCError as error:
            remedy = "Check the TEMPORAL_* variables, and that the server is up."
            findings.append(Finding("failed", f"A request to Temporal failed ({error.message}). {remedy}"))
        if any(finding.status == "failed" for finding in findings):
            self._failed.add(check)
        return findings

    @cached_property
    def _read(self) -> tuple[Settings, list[str]]:
        return read_settings(None, None, {})

    @property
    def _settings(self) -> Settings:
        return self._read[0]

    @property
    def _can_read_ledger(self) -> bool:
        return self._settings.secrets.database_url is not None and not self._failed & {"database", "schema"}

    @cached_property
    def _meter(self) -> Stepmeter:
        # Without them, so that a malformed encryption key fails only the check of the keys.
        secrets = self._settings.secrets.model_copy(update={"encryption_keys": []})
        return self._stack.push_async_exit(Stepmeter(self._settings.model_copy(update={"secrets": secrets})))

    async def _client(self) -> Client:
        if self._connected is None:
            client = await connect(self._settings)
            await check_namespace(client)
            self._connected = client
        return self._connected

    async def _check_settings(self) -> AsyncIterator[Finding]:
        settings, warnings = self._read
        mode = "Self-hosted" if settings.self_hosted else f"Enforcement is {settings.enforcement}"
        own = [f"{plan.enforcement} on {name}" for name, plan in settings.plans.items() if plan.enforcement]
        if own and not settings.self_hosted:
            mode += f" (but {', '.join(own)})"
        yield Finding("ok", f"{mode}, and tracking is {'on' if settings.tracking else 'off'}.")
        for warning in (*warnings, *unmatched_rules(settings)):
            yield Finding("warning", warning)
        if ways := _ways_to_take_money_while_off(settings):
            yield Finding(
                "warning",
                f'enforcement = "off" refuses nobody, but it still takes money: {" and ".join(ways)}. '
                'To try Stepmeter without that, set enforcement = "observe".',
            )
        if settings.alerts.webhook_url:
            signing_key(settings)

    async def _check_database(self) -> AsyncIterator[Finding]:
        database = self._meter._store.database
        version = await schema.server_version(database)
        if await database.call("SHOW transaction_read_only") == "on":
            raise ConfigurationError(
                "The database is read-only, so no step can run. Point STEPMETER_DATABASE_URL at the primary, "
                "or turn default_transaction_read_only off; a full disk may have turned it on."
            )
        yield Finding("ok", f"PostgreSQL {version} answers.")

    async def _check_schema(self) -> AsyncIterator[Finding]:
        database = self._meter._store.database
        await schema.check(database)
        yield Finding("ok", f"It is at revision {await schema.current_revision(database)}.")

    async def _check_temporal(self) -> AsyncIterator[Finding]:
        client = await self._client()
        address = client.service_client.config.target_host
        yield Finding("ok", f"{address} serves the namespace {quoted(client.namespace)}.")

    async def _check_worker(self) -> AsyncIterator[Finding]:
        client, queue = await self._client(), self._settings.task_queue
        processes: list[Process] = []
        # Without the database, Temporal's word still stands.
        with suppress(StepmeterError):
            if self._can_read_ledger:
                database = self._meter._store.database
                processes = await recent(database)
                if refusal := await lease.refusal(client, database, queue):
                    yield Finding("failed", refusal)
                    return
        workers = await health.live_workers(client, queue, processes)
        # Release 0.1 is known to Temporal alone.
        older = {each for each in workers - {each.identity for each in processes} if not _has_died_here(each)}
        older |= {each.identity for each in processes if each.is_live and each.revision is None}
        if self._can_read_ledger and (
            warning := await older_processes.skipped_rules(self._meter._store, sorted(older))
        ):
            yield Finding("warning", warning)
        if not workers:
            raise ConfigurationError(
                f"No worker polls the task queue {quoted(queue)}. "
                "Run `stepmeter worker`, or a worker of your own with the plugin."
            )
        # Never the last one, as a container can have this machine's name and processes of its own.
        living = len([each for each in workers if not _has_died_here(each)]) or len(workers)
        yield Finding("ok", f"The task queue {quoted(queue)} has {count(living, 'worker')}.")
        if warning := presence.disagreement(presence.terms_of(self._settings), processes):
            yield Finding("warning", warning)

    async def _check_sweep(self) -> AsyncIterator[Finding]:
        seconds = self._settings.sweep_interval_seconds
        if not seconds:
            yield Finding(
                "warning", "It has no schedule. Set sweep_interval_seconds, or run `stepmeter sweep`."
            )
        if not self._can_read_ledger:
            yield Finding("skipped", "The database cannot be read.")
            return
        verdict = await health.sweep(self._meter._store)
        if seconds or verdict.state != "ok":
            yield Finding("ok" if verdict.state == "ok" else "failed", verdict.detail)

    async def _check_keys(self) -> AsyncIterator[Finding]:
        keys, providers = self._settings.secrets.platform_keys, self._settings.providers
        paid = [name for name, each in providers.items() if name in keys or each.platform_credential]
        for provider in paid:
            yield await self._platform_key(provider)
        if not paid:
            names = " or ".join(filter(None, (p.api_key_env for p in providers.values())))
            yield Finding("warning", f"There is no platform key. To sell credits, set {names}.")
        if self._settings.secrets.api_token is None:
            yield Finding("warning", "The HTTP API and the dashboard are closed. Set STEPMETER_API_TOKEN.")
        yield await self._encryption()

    async def _platform_key(self, provider: str) -> Finding:
        config, gateway = self._settings.providers[provider], self._meter._gateway
        secret = self._settings.secrets.platform_keys.get(provider)
        name = config.api_key_env or f"The {config.platform_credential} credential"
        try:
            key = None if secret is None else checked_key(secret.get_secret_value())
            if not await gateway.check_key(Target(provider, config, "", "SYSTEM", key, _TIMEOUT.seconds)):
                return Finding("warning", f"{name} cannot be checked with {provider} for free. Try a call.")
        except StepmeterError as error:
            is_passing = isinstance(error, ProviderError) and error.retryable
            return Finding("warning" if is_passing else "failed", f"{name}: {error}")
        return Finding("ok", f"{name} is accepted by {provider}.")

    async def _encryption(self) -> Finding:
        keyring = Keyring(self._settings.secrets.encryption_keys)
        keyring.require()
        if not self._can_read_ledger:
            return Finding("ok", "STEPMETER_ENCRYPTION_KEYS is well formed.")
        keys = await rotate(self._meter._store, keyring, dry_run=True)
        if keys.unreadable_keys:
            return Finding(
                "failed",
                f"No encryption key opens {count(keys.unreadable_keys, 'saved key')}. Put the old one back "
                "in STEPMETER_ENCRYPTION_KEYS, or save those keys again.",
            )
        if keys.rotated_keys:
            old = count(keys.rotated_keys, "saved key")
            return Finding(
                "warning", f"An older encryption key seals {old}. Run `stepmeter encryption rotate`."
            )
        return Finding("ok", "STEPMETER_ENCRYPTION_KEYS opens every saved key.")

    async def _check_stripe(self) -> AsyncIterator[Finding]:
        settings, secrets = self._settings, self._settings.secrets
        prices = catalog.plan_prices(settings) + catalog.pack_prices(settings)
        sells = prices or catalog.has_overage(settings)
        if not (sells or secrets.stripe_api_key or secrets.stripe_webhook_secrets):
            yield Finding("skipped", "Stripe is not set up. STRIPE_WEBHOOK_SECRET turns it on.")
            return
        mistakes = _stripe_mistakes(settings)
        problems = [Finding("failed", mistake) for mistake in mistakes]
        if not prices:
            problems.append(Finding("warning", "No price maps to a plan. Add stripe_prices under [plans]."))
        if self._can_read_ledger and await self._meter.billing.unresolved():
            remedy = "`stepmeter billing unresolved` says what each lacks."
            problems.append(Finding("warning", f"Some events could not be applied. {remedy}"))
        for finding in problems or [
            Finding("ok", f"Webhooks are signed, for {count(len(prices), 'price')}.")
        ]:
            yield finding
        # What is not a Stripe key may be another secret, and is sent nowhere.
        if not any(mistake.startswith("STRIPE_API_KEY") for mistake in mistakes):
            progress = await checklist.findings(self._meter._store) if self._can_read_ledger else []
            for found in (*await account.findings(settings), *progress):
                yield Finding("failed" if found.level == "problem" else found.level, found.message)


def _ways_to_take_money_while_off(settings: Settings) -> list[str]:
    plans = [plan for plan in settings.plans.values() if enforcement_of(settings, plan) == "off"]
    if settings.self_hosted or not plans:
        return []
    ways = {
        "it invoices overage": settings.tracking and any(plan.overage for plan in plans),
        "it charges cards for automatic top-ups": catalog.pack_prices(settings),
    }
    return [way for way, applies in ways.items() if applies]


def _has_died_here(identity: str) -> bool:
    """A killed worker says no goodbye, but Temporal's default name for it is "pid@host"."""
    pid, _, host = identity.partition("@")
    if os.name == "posix" and host == socket.gethostname() and pid.isdecimal():
        try:
            os.kill(int(pid), 0)
        except (OSError, OverflowError) as error:
            return isinstance(error, ProcessLookupError)
    return False


def _stripe_mistakes(settings: Settings) -> list[str]:
    mistakes = []
    signing = [each.get_secret_value() for each in settings.secrets.stripe_webhook_secrets]
    if not signing or not all(each.startswith("whsec_") for each in signing):
        mistakes.append(
            f"STRIPE_WEBHOOK_SECRET {'does not start with whsec_' if signing else 'is not set'}. "
            "Copy the endpoint's signing secret from Stripe's dashboard, or from `stripe listen`."
        )
    if settings.secrets.stripe_api_key is not None:
        key = settings.secrets.stripe_api_key.get_secret_value()
        if not key.startswith(("sk_", "rk_")):
            mistakes.append("STRIPE_API_KEY is not a secret key. Use one that starts with sk_ or rk_.")
        elif settings.stripe.live_mode not in (None, "_live_" in key):
            mistakes.append("STRIPE_API_KEY is not of the mode that stripe.live_mode names. Change either.")
    return mistakes
