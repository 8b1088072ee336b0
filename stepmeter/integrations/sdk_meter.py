"""One `Stepmeter`'s metering of SDK calls. It loads no HTTP library until it is used."""

import asyncio
import atexit
import hashlib
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import wait
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

from temporalio.client import Client

from stepmeter.db import steps
from stepmeter.integrations import side_loop
from stepmeter.integrations.call import Call, leave_streams
from stepmeter.integrations.endpoints import ModelCall, recognise
from stepmeter.integrations.fresh import wants_fresh
from stepmeter.integrations.gaps import Gaps
from stepmeter.integrations.replies import WholeReply
from stepmeter.integrations.scope import Scope, current_scope
from stepmeter.ledger.admission import Guard
from stepmeter.ledger.journal import Journal
from stepmeter.ledger.step import Origin, Request
from stepmeter.settings import Settings
from stepmeter.workflows.payer import assume, direct_payer

if TYPE_CHECKING:
    import httpx2

_OBJECT_ID = re.compile(r"(?<=/)[a-z]+_[\w-]*\d[\w-]*")


class SdkMeter:
    def __init__(self, settings: Settings, ledger: Callable[[Client | None], tuple[Guard, Journal]]) -> None:
        self.settings = settings
        self.is_used = False
        """Whether this process has any client that is metered."""
        self._ledger = ledger
        self._client: Callable[[], Client | None] = lambda: None
        self._opened: Guard | None = None
        self._gaps = Gaps(settings.refuse_unmetered_calls)
        self._calls: set[Call] = set()
        self._has_prices = False
        if settings.meter_sdk_calls:
            from stepmeter.integrations.clients import patch

            patch(self._in_use())

    def http_client(self, options: dict[str, Any]) -> "httpx2.Client":
        import httpx2

        from stepmeter.integrations.clients import metered_client

        return metered_client(httpx2.Client, self._in_use(), options)

    def async_http_client(self, options: dict[str, Any]) -> "httpx2.AsyncClient":
        import httpx2

        from stepmeter.integrations.clients import metered_client

        return metered_client(httpx2.AsyncClient, self._in_use(), options)

    def connect(self, client: Callable[[], Client]) -> None:
        """Through Temporal go the metrics, prompt alerts, and charges that the database cannot take."""
        self._client, self._opened = client, None

    async def aclose(self) -> None:
        if self.is_used:
            from stepmeter.integrations.clients import unpatch

            unpatch(self)
            atexit.unregister(self._settle_streams)
            if self._calls:
                await asyncio.to_thread(self._settle_streams)

    def call_for(self, request: "httpx2.Request") -> Call | None:
        """None if the request is to pass as it is."""
        if request.method != "POST" or (asked := recognise(self.settings, request)) is None:
            return None
        payer, scope = direct_payer(), current_scope.get()
        assert scope != "charged"
        if payer is None or not isinstance(asked, ModelCall):
            reason = asked if isinstance(asked, str) else "no_payer" if scope else "no_context"
            self._report(reason, request.url, scope)
            return None
        keeps = scope is not None and not wants_fresh.get()
        if scope and keeps:
            key = scope.take_key(
                payer["organization_id"], payer["user_id"], asked.provider, *_what_is_asked(request)
            )
        else:
            key = os.urandom(16).hex()
        step = Request(
            step_key=key,
            payer=payer,
            # One run for a minute's calls, so that they fold into few usage rows.
            origin=(scope and scope.origin) or Origin(run_id=f"direct-{time.time() // 60:.0f}"),
            model=(asked.provider, asked.model),
            model_type="embedding" if asked.api == "embeddings" else "llm",
            content=asked,
            brings_key=True,
        )
        return Call(self._guard, step, asked, scope, keeps=keeps)

    async def admit(self, call: Call, own_key: str | None) -> WholeReply | None:
        if not self._has_prices:  # Loading them would hold up the event loop.
            await asyncio.to_thread(
                lambda: import_module("stepmeter.providers.prices").listed_models("openai")
            )
            self._has_prices = True
        if kept := await call.admit(own_key):
            return kept
        for calls in (self._calls, *([call.scope.calls] if call.scope else ())):
            _hold_until_settled(calls, call)
        return None

    def commit_soon(self, run_id: str) -> None:
        """Safe on a workflow's thread, and leaves no trace in its history. If it fails, the sweep commits."""

        async def commit() -> None:
            self._guard.background.start(steps.commit_run(self._guard.store.database, run_id, "remote"))

        side_loop.start(commit())

    @property
    def _guard(self) -> Guard:
        self._opened = self._opened or self._ledger(self._client())[0]
        return self._opened

    def _in_use(self) -> Self:
        if not self.is_used:
            self.is_used = True
            atexit.register(self._settle_streams)
            _forget_payers_in_forks()
        return self

    def _report(self, reason: str, url: "httpx2.URL", scope: Scope | None) -> None:
        self._guard.metrics.unmetered(reason)
        address = url.netloc.decode() + _OBJECT_ID.sub("{id}", url.path)
        if refusal := self._gaps.found(reason, address, scope.activity_type if scope else None):
            if scope:
                scope.refuse(refusal)
            raise refusal

    def _settle_streams(self) -> None:
        wait(leave_streams(self._calls), self.settings.database_timeout_seconds)


def _what_is_asked(request: "httpx2.Request") -> tuple[str | None, ...]:
    """Without the other headers, many of which change with every request."""
    betas = (request.headers.get(name) for name in ("anthropic-beta", "openai-beta"))
    return str(request.url), *betas, hashlib.sha256(request.content).hexdigest()


@cache
def _forget_payers_in_forks() -> None:
    """A pool's process is forked for one caller, and would charge that one for everybody's calls."""

    def forget() -> None:
        assume(None)
        current_scope.set(None)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=forget)


def _hold_until_settled(calls: set[Call], call: Call) -> None:
    calls.add(call)
    call.settled.add_done_callback(lambda _: calls.discard(call))
