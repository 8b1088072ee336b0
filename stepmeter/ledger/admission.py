"""The guard: decides whether an attempt may call the provider, and on whose key."""

import asyncio
import logging
import os
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import assert_never

from stepmeter.accounts.credentials import open_key
from stepmeter.accounts.models import has_platform_key
from stepmeter.accounts.store import Store
from stepmeter.core.background import Background, to_the_end
from stepmeter.core.encryption import Keyring
from stepmeter.core.errors import ProviderError, QuotaExceeded, StepmeterError
from stepmeter.core.wire import Need, Payer
from stepmeter.db import steps
from stepmeter.db.decisions import Admitted, Decision, GivenUp, Kept, OtherModel, Question, Refused, Unserved
from stepmeter.ledger import quotes, refusals
from stepmeter.ledger.incidents import Incidents
from stepmeter.ledger.journal import Journal
from stepmeter.ledger.late import ticket_in_outage
from stepmeter.ledger.line import Line
from stepmeter.ledger.metrics import Metrics
from stepmeter.ledger.step import Admission, Charge, OwnCall, Quote, Request
from stepmeter.settings.enforcement import enforcement_of, is_observing

_logger = logging.getLogger(__name__)

_MAX_ROUNDS = 5
_REST_SECONDS = {"rate_limit": 60, "auth": 600, "out_of_money": 600}


@dataclass(frozen=True)
class Guard:
    store: Store
    keyring: Keyring
    journal: Journal
    metrics: Metrics
    incidents: Incidents
    background: Background
    line: Line

    @cached_property
    def may_be_strict(self) -> bool:
        settings = self.store.settings
        return "strict" in (settings.enforcement, *(plan.enforcement for plan in settings.plans.values()))

    @cached_property
    def may_hold(self) -> bool:
        """Whether an admission can take something: credits, a place, or one of a cap's calls."""
        return self.may_be_strict or any(plan.counts_calls for plan in self.store.settings.plans.values())

    @cached_property
    def _only_observes(self) -> bool:
        """Whether no call can be refused, so that none needs to wait for a slow guard."""
        settings = self.store.settings
        return {enforcement_of(settings, plan) for plan in (None, *settings.plans.values())} == {"observe"}

    async def admit(self, request: Request, *, would_wait: bool = False) -> Admission | Charge:
        """Admits an attempt, raises its refusal, or returns the answer that an earlier one was charged for.

        `would_wait` says that the caller waits its turn, where another would be refused.
        """
        quote = self._quote(request)
        try:
            return await self._decide(quote, would_wait)
        except Exception as error:
            may_call = (
                self._has_key(quote) if is_observing(self.store.settings) else self._platform_serves(quote)
            )
            if not (may_call and self.store.outage.excuses(error)):
                raise
            reason = error.message if isinstance(error, StepmeterError) else type(error).__name__
            _logger.warning("Step %s goes ahead without the guard: %s", request.step_key, reason)
            return self.unguarded(quote)

    def unguarded(self, quote: Quote) -> Admission:
        """Leave to call on the platform's key while the database is down. Track finds the period later."""
        payer = quote.request.payer
        ticket = ticket_in_outage(self.store.settings)
        ticket["budgets"], ticket["root_scope"] = payer["budgets"], payer["root_scope"]
        ticket["unguarded"] = {**self._need(quote), "skips_to": quote.request.fallbacks}
        return Admission(quote, ticket, key=self._platform_key(quote))

    async def _decide(self, quote: Quote, would_wait: bool) -> Admission | Charge:
        """It takes one round trip, and another if the organization has a default model of its own."""
        settings, request, wants_kept = self.store.settings, quote.request, True
        await self.journal.late.catch_up(request.organization_id)
        for _ in range(_MAX_ROUNDS):
            need = self._need(quote)
            question = self._whole_question(quote, need)
            question["wants_kept"], question["would_wait"] = wants_kept, would_wait
            decision = await self._ask(question, can_wait=bool(request.origin.workflow_id))
            if request.was_called and not (isinstance(decision, Admitted) and decision.saved_key is None):
                # It does not take the room that was kept for it.
                self.line.nudge(request.organization_id)
            match decision:
                case Admitted():
                    if admission := self._admission(quote, need, decision, question["attempt_id"]):
                        return admission
                    quote = replace(
                        quote, request=self.without_saved_key(request, refusals.unreadable_key(quote))
                    )
                case Kept(sealed):
                    if kept := self.journal.open(sealed, request.organization_id, request.step_key):
                        return kept
                    # Its encryption key is gone. The provider is asked again, the customer not charged again.
                    wants_kept = False
                case OtherModel(model_id):
                    quote = self._quote(request, model_id)
                case Refused():
                    refusal = refusals.quota_exceeded(
                        settings, request.payer, need, decision, request.attempt
                    )
                    goes_on = decision.waits_its_turn or (decision.budget == "plan" and request.may_skip)
                    raise refusal if goes_on else self.refused(request, refusal)
                case Unserved():
                    raise self._noted(request, refusals.unserved(settings, quote, decision))
                case GivenUp():
                    raise refusals.given_up()
                case _:
                    assert_never(decision)
        raise StepmeterError("The organization's default model keeps changing.", retryable=True)

    def without_saved_key(self, request: Request, problem: StepmeterError) -> Request:
        """An observed call goes ahead on the key that it came with, if the customer's cannot be used."""
        if request.attempt == 1 and not request.is_counted:
            self._noted(request, problem, is_observed=True)
        return replace(request, platform_key=True, is_counted=True)

    def refused(self, request: Request, refusal: QuotaExceeded) -> StepmeterError:
        """Counts a refusal in the metrics and the incidents, and returns it."""
        self.metrics.refusals.add(1, {"budget": refusal.budget})
        return self._noted(request, refusal)

    async def has_room(self, payer: Payer, step_key: str, need: Need) -> bool:
        """Whether a refused step is worth trying again. It holds nothing."""
        decision = await steps.guard(self.store.database, _question(payer, step_key, need))
        return not isinstance(decision, Refused) or decision.budget == "workflow"

    def extend_hold(self, admission: Admission) -> None:
        """Keeps the hold of a call that is still running from expiring."""
        hold = (admission.request.step_key, admission.hold_id or "", self.store.settings.hold_seconds)
        self.background.start(steps.extend_hold(self.store.database, *hold))

    async def release(self, admission: Admission, error: BaseException) -> bool:
        """Frees an uncharged attempt's hold. True if the customer has another key that could take over."""
        request, saved = admission.request, admission.saved_key
        if isinstance(error, ProviderError):
            self._noted(request, error)
        if admission.hold_id:
            await self._drop_hold(request.organization_id, request.step_key, admission.hold_id)
        if not (saved and saved.source == "LOAD_BALANCED"):
            return False
        if not (isinstance(error, ProviderError) and error.kind in _REST_SECONDS):
            return False
        asked = error.next_retry_delay
        seconds = asked.total_seconds() if asked else _REST_SECONDS[error.kind]
        with suppress(StepmeterError):
            await self.store.outage.promptly(steps.rest_credential(self.store.database, saved, seconds))
        return saved.spares > 0

    def note_free_place(self, organization_id: str) -> None:
        """A hold has been released, so a call that waits for a place may go ahead."""
        if any(plan.concurrent_calls for plan in self.store.settings.plans.values()):
            self.line.nudge(organization_id)

    def _quote(self, request: Request, default_model: str | None = None) -> Quote:
        try:
            return quotes.quote(self.store.settings, request, default_model)
        except StepmeterError as error:
            self._noted(request, error)
            raise

    def _noted(self, request: Request, error: StepmeterError, *, is_observed: bool = False) -> StepmeterError:
        origin = request.origin
        run = (origin.namespace, origin.workflow_id, origin.run_id)
        self.incidents.note(error, request.payer, *run, is_observed=is_observed)
        return error

    def _whole_question(self, quote: Quote, need: Need) -> Question:
        request = quote.request
        question = _question(request.payer, request.step_key, need)
        question["default_for"] = None if request.model else request.model_type
        question["platform_serves"], question["has_key"] = self._platform_serves(quote), self._has_key(quote)
        question["started_at"], question["refundable"] = request.started_at, request.refundable
        question["attempt_id"] = os.urandom(16).hex() if self.may_hold else None
        question["was_called"], question["may_skip"] = request.was_called, request.may_skip
        question["skips_to"], question["is_counted"] = list(request.fallbacks), request.is_counted
        return question

    def _need(self, quote: Quote) -> Need:
        settings, least = self.store.settings, 1 if quote.credits is None else quote.credits
        return {
            "provider": quote.provider,
            "model": quote.model,
            "platform_only": isinstance(quote.request.content, OwnCall) or quote.request.platform_key,
            "least_credits": least,
            "hold_credits": quotes.most_credits(settings, quote)
            if self.may_be_strict and quote.model
            else least,
        }

    def _platform_serves(self, quote: Quote) -> bool:
        return isinstance(quote.request.content, OwnCall) or (
            self._has_key(quote) and self.store.settings.is_on_platform(quote.provider, quote.model)
        )

    def _has_key(self, quote: Quote) -> bool:
        if isinstance(quote.request.content, OwnCall) or quote.request.brings_key:
            return True
        return bool(quote.provider) and has_platform_key(self.store.settings, quote.provider)

    def _platform_key(self, quote: Quote) -> str | None:
        secret = self.store.settings.secrets.platform_keys.get(quote.provider)
        return secret.get_secret_value() if secret else None

    async def _ask(self, question: Question, *, can_wait: bool) -> Decision:
        started = time.perf_counter()
        statement = steps.guard(self.store.database, question, can_wait=can_wait)
        asking = self.store.outage.promptly(statement, is_urgent=self._only_observes)
        try:
            if question["attempt_id"] is None:
                return await asking
            pending = self.background.start(asking)
            try:
                return await asyncio.shield(pending)
            except asyncio.CancelledError:
                # The statement is on its way, and may yet take a hold.
                await to_the_end(asyncio.wait([pending]))
                await self._drop_hold(
                    question["organization_id"], question["step_key"], question["attempt_id"]
                )
                raise
        finally:
            self.metrics.guard_latency.record(timedelta(seconds=time.perf_counter() - started))

    async def _drop_hold(self, organization_id: str, step_key: str, hold_id: str) -> None:
        with suppress(StepmeterError):  # Then the hold expires.
            releasing = steps.release_hold(self.store.database, step_key, hold_id)
            await to_the_end(self.store.outage.promptly(releasing))
        self.note_free_place(organization_id)

    def _admission(
        self, quote: Quote, need: Need, admitted: Admitted, attempt_id: str | None
    ) -> Admission | None:
        """None if the customer's key cannot be decrypted, and the call is observed and has another."""
        settings, request = self.store.settings, quote.request
        match admitted.would_be:
            case Refused() as refused:
                self._noted(
                    request, refusals.quota_exceeded(settings, request.payer, need, refused), is_observed=True
                )
            case Unserved() as unserved:
                self._noted(request, refusals.unserved(settings, quote, unserved), is_observed=True)
        if (saved := admitted.saved_key) is None:
            hold_id = attempt_id if admitted.holds else None
            return Admission(quote, admitted.ticket, key=self._platform_key(quote), hold_id=hold_id)
        key = open_key(self.keyring, saved.sealed, request.organization_id, quote.provider)
        if key is not None:
            return Admission(quote, admitted.ticket, saved.source, key, saved)
        if "observed" in admitted.ticket and self._has_key(quote):
            return None
        raise self._noted(request, refusals.unreadable_key(quote))


def _question(payer: Payer, step_key: str, need: Need) -> Question:
    """In its plainest form, which only asks whether there is room."""
    return {
        **need,
        "step_key": step_key,
        "organization_id": payer["organization_id"],
        "user_id": payer["user_id"],
        "team": payer.get("team"),
        "budgets": payer["budgets"],
        "root_scope": payer["root_scope"],
        "default_for": None,
        "platform_serves": True,
        "wants_kept": False,
        "was_called": False,
        "may_skip": False,
        "attempt_id": None,
        "started_at": None,
        "refundable": None,
        "has_key": True,
        "would_wait": False,
        "skips_to": [],
        "is_counted": True,
    }
