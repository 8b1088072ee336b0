"""One `Stepmeter`'s metering of SDK calls: it turns an HTTP request into an attempt in the ledger."""

import asyncio
import atexit
import hashlib
import logging
import os
import re
from collections.abc import Callable
from concurrent.futures import wait
from functools import cache, partial
from typing import TYPE_CHECKING

from temporalio.client import Client

from stepmeter.core import side_loop, wire
from stepmeter.core.errors import CredentialError, InvalidRequest, StepmeterError
from stepmeter.core.forks import PerProcess
from stepmeter.core.text import quoted
from stepmeter.db import steps
from stepmeter.integrations.call import Call
from stepmeter.integrations.endpoints import ModelCall, recognise, repeatable_content
from stepmeter.integrations.replies import WholeReply
from stepmeter.integrations.scope import Scope
from stepmeter.ledger.attempt import Attempt, Caller, Failed
from stepmeter.ledger.keys import direct_origin
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.step import Admission, Charge, Request
from stepmeter.providers.gateway import load_prices
from stepmeter.providers.target import Target
from stepmeter.settings import Settings
from stepmeter.settings.enforcement import is_observing
from stepmeter.workflows.blocks import assume
from stepmeter.workflows.covering import wants_fresh
from stepmeter.workflows.payer import direct_payer

if TYPE_CHECKING:
    import httpx2

_logger = logging.getLogger(__name__)

_OBJECT_ID = re.compile(r"(?<=/)[a-z]+_[\w-]*\d[\w-]*")
_MAX_WARNINGS = 1000
_REMEDIES = {
    "no_payer": "nobody pays for it. Start the activity under `with bill_to(organization_id):`",
    "no_context": (
        "it is outside `bill_to`, or on a thread that has lost it. Put `with bill_to(organization_id):` "
        "around it, inside the generator if it is in one, and use `asyncio.to_thread` in place of "
        "`run_in_executor` or a thread pool"
    ),
    "unknown_provider": (
        "its address is no provider's `base_url`. Add it under [providers] in stepmeter.toml, with "
        'api = "gemini" for Google\'s own API and api = "converse" for Bedrock\'s'
    ),
    "unpriced_endpoint": (
        "Stepmeter cannot price this endpoint, a background response or a request that names no model. "
        'Make it in a `@metered` activity, or for images and audio set meter_sdk_calls = "all"'
    ),
}


class SdkMeter:
    def __init__(self, settings: Settings, open_ledger: Callable[[Client | None], Ledger]) -> None:
        self.settings = settings
        self.is_used = False
        """Whether this process has any client that is metered."""
        self.refuse_usage_option: set[tuple[str, str]] = set()
        """The providers and models that have turned down the option which makes a stream count tokens."""
        self._open_ledger = open_ledger
        self._opened = PerProcess(lambda: open_ledger(None))
        self._warned: set[str] = set()
        self._told_of_fresh_answers: set[str] = set()
        self._calls = PerProcess(set[Call])

    def use(self) -> None:
        if not self.is_used:
            self.is_used = True
            atexit.register(self._end_streams)
            _forget_payers_in_forks()

    def connect(self, client: Callable[[], Client]) -> None:
        """Through Temporal go the metrics, prompt alerts, and charges that the database cannot take."""
        process = os.getpid()  # Temporal's client refuses to work in a forked process.
        self._opened = PerProcess(lambda: self._open_ledger(client() if os.getpid() == process else None))

    async def aclose(self) -> None:
        atexit.unregister(self._end_streams)
        if self._calls.get():
            await asyncio.to_thread(self._end_streams)

    def step_for(self, request: "httpx2.Request", scope: Scope | None) -> Request | None:
        """None if the request is to pass as it is. This runs in the caller's context, which has the payer."""
        if request.method != "POST" or (asked := recognise(self.settings, request)) is None:
            return None
        payer = direct_payer()
        if payer is None or not isinstance(asked, ModelCall):
            reason = asked if isinstance(asked, str) else "no_payer" if scope else "no_context"
            self._report(reason, request.url, scope)
            return None
        keeps_answer = scope is not None and not (
            scope.wants_fresh or wants_fresh() or is_observing(self.settings)
        )
        if scope and keeps_answer:
            key = scope.take_key(*wire.who_pays(payer), asked.provider, *_what_is_asked(request))
        else:
            key = os.urandom(16).hex()
        return Request(
            step_key=key,
            payer=payer,
            origin=(scope and scope.origin) or direct_origin(),
            model=(asked.provider, asked.model),
            model_type=asked.model_type,
            content=asked,
            brings_key=True,
            # OpenAI's and Anthropic's SDKs number their own retries.
            is_counted=request.headers.get("x-stainless-retry-count", "0") != "0",
            quantity=asked.quantity(),
        )

    async def begin(self, step: Request, scope: Scope | None, own_key: str | None) -> Call | WholeReply:
        """Begins the call, or returns the reply that an earlier attempt paid for. `own_key` is the SDK's."""
        free_key = partial(scope.free_key, step.step_key) if scope and scope.has_key(step.step_key) else None
        try:
            if not load_prices.cache_info().currsize:  # Loading them would hold up the event loop.
                await asyncio.to_thread(load_prices)
            attempt = await self._begin_on_usable_key(step, scope.caller if scope else Caller())
        except BaseException as error:
            if free_key:
                free_key()
            if scope and isinstance(error, StepmeterError) and error.non_retryable:
                scope.refusal = error
            raise
        if isinstance(attempt, Charge):
            if scope:
                scope.got_kept_answer = True
            return WholeReply.kept(attempt.answer.content or {})
        admission, asked = attempt.admission, step.content
        assert isinstance(asked, ModelCall)
        key = admission.key if admission.saved_key else own_key
        config = self.settings.provider(asked.provider)
        target = Target(asked.provider, config, asked.model, admission.provider_type, key)
        call = Call(attempt, asked, target, free_key)
        for calls in (self._calls.get(), *([scope.calls] if scope else ())):
            _hold_until_settled(calls, call)
        return call

    async def _begin_on_usable_key(self, step: Request, caller: Caller) -> Attempt | Charge:
        attempt = await self._ledger.begin(step, caller)
        if isinstance(attempt, Charge) or (refusal := _unusable_key(attempt.admission)) is None:
            return attempt
        await attempt.end(Failed(refusal))
        if not attempt.admission.is_observed:
            raise refusal
        return await self._ledger.begin(self._ledger.guard.without_saved_key(step, refusal), caller)

    def note_failure(self, scope: Scope) -> None:
        """An activity has failed. If it wanted a better answer, its retries will never get one."""
        if scope.got_kept_answer and scope.activity_type not in self._told_of_fresh_answers:
            self._told_of_fresh_answers.add(scope.activity_type)
            _logger.warning(
                "The activity %s has failed again after a model call was given the answer that an earlier "
                "attempt had paid for. If it retries in order to get a better answer, put "
                "`with fresh_answers():` around that call, and each retry asks the model again.",
                quoted(scope.activity_type),
            )

    def commit_soon(self, run_id: str) -> None:
        """Safe on a workflow's thread, and leaves no trace in its history. If it fails, the sweep commits."""

        async def commit() -> None:
            guard = self._ledger.guard
            guard.background.start(steps.commit_run(guard.store.database, run_id, "remote"))

        side_loop.start(commit())

    @property
    def _ledger(self) -> Ledger:
        return self._opened.get()

    def _report(self, reason: str, url: "httpx2.URL", scope: Scope | None) -> None:
        """For a model call that cannot be metered. It warns once of each reason in each place."""
        self._ledger.guard.metrics.unmetered.add(1, {"reason": reason})
        refuses = self.settings.refuse_unmetered_calls and not is_observing(self.settings)
        address = url.netloc.decode() + _OBJECT_ID.sub("{id}", url.path)
        place = f'in the activity "{scope.activity_type}"' if scope else "outside any activity"
        outcome = "was refused (`refuse_unmetered_calls`)" if refuses else "is not metered"
        message = f"A model call to {address} {place} {outcome}: {_REMEDIES[reason]}."
        if message not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(message)
            _logger.warning("%s", message)
        if refuses:
            refusal = InvalidRequest(message)
            if scope:
                scope.refusal = refusal
            raise refusal

    def _end_streams(self) -> None:
        calls = list(self._calls.get())
        for call in calls:
            call.abandon()
        ended = [call.attempt.settled for call in calls if call.attempt.has_ended]
        wait(ended, self.settings.database_timeout_seconds)


def _unusable_key(admission: Admission) -> CredentialError | None:
    """The call must not go out on the platform's credential, since it would cost the organization nothing."""
    request = admission.request
    asked = request.content
    if admission.saved_key and isinstance(asked, ModelCall) and asked.names_platforms_account:
        return CredentialError(
            f"Organization {quoted(request.organization_id)} has its own key for {quoted(asked.provider)}, "
            "but this call is addressed to the platform's Google Cloud project or AWS account, which that "
            "key cannot use. Switch the organization to the platform's key for this provider, or call the "
            "model without a project or an ARN."
        )
    return None


def _what_is_asked(request: "httpx2.Request") -> tuple[str | None, ...]:
    """Without the other headers, many of which change with every request."""
    betas = (request.headers.get(name) for name in ("anthropic-beta", "openai-beta"))
    return str(request.url), *betas, hashlib.sha256(repeatable_content(request)).hexdigest()


@cache
def _forget_payers_in_forks() -> None:
    """A pool's process is forked for one caller, and would charge that one for everybody's calls."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: assume(None))


def _hold_until_settled(calls: set[Call], call: Call) -> None:
    calls.add(call)
    call.attempt.settled.add_done_callback(lambda _: calls.discard(call))
