"""A process's place in its deployment: no other has its task queue, and its fellows have its prices."""

import asyncio
import logging
import math
import time
import uuid
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from weakref import WeakKeyDictionary

from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode

from stepmeter.accounts import lease
from stepmeter.accounts.models import unmatched_rules
from stepmeter.accounts.store import Store
from stepmeter.core.errors import ConfigurationError, StepmeterError
from stepmeter.core.text import digest, label, quoted
from stepmeter.db import processes, rest
from stepmeter.db.processes import Process
from stepmeter.db.schema import latest_revision
from stepmeter.settings import Settings

_logger = logging.getLogger(__name__)

BEAT_SECONDS = 20.0
_LIVE_SECONDS = 45
_PATIENCE_SECONDS = 3
"""With the database. Less than a webhook has in all, as that must get through an outage."""
_TERMS = {
    *("models", "pricing", "plans", "packs", "default_models", "meter_sdk_calls"),
    *("enforcement", "when_database_is_down", "tracking", "self_hosted", "create_organizations"),
}
_known: WeakKeyDictionary[Store, dict[tuple[str, str], "_Presence"]] = WeakKeyDictionary()


async def confirm(store: Store, client: Client) -> None:
    """Call it before sending work to Stepmeter's task queue. It asks at most every few seconds."""
    if store.settings.secrets.database_url is not None:
        await _presence(store, client).confirm(client)


@asynccontextmanager
async def present(store: Store, client: Client, *, polls_own_queue: bool = False) -> AsyncIterator[None]:
    """Around the life of a worker or server. It refuses to begin while the queue is another deployment's.

    That cannot be told during an outage, so the block goes on asking. If it `polls_own_queue`, it is ended
    once the queue has proved to be another's.
    """
    presence = _presence(store, client)
    presence.residents += 1
    ending = asyncio.timeout(None)
    try:
        await presence.confirm(client, afresh=presence.residents == 1)
        if presence.residents == 1:
            for warning in await asyncio.to_thread(lambda: [*unmatched_rules(store.settings)]):
                _logger.warning("%s", warning)
        async with ending:
            beating = asyncio.create_task(presence.keep(client, ending if polls_own_queue else None))
            try:
                yield
            finally:
                beating.cancel()
    except TimeoutError:
        if not ending.expired():
            raise
        raise ConfigurationError(str(presence.refusal)) from None
    finally:
        presence.residents -= 1
        if not presence.residents:
            await presence.leave(client)


def terms_of(settings: Settings) -> dict[str, str]:
    # Without the defaults, so that a release which adds a setting agrees with the one before.
    terms = settings.model_dump(mode="json", include=_TERMS, exclude_defaults=True)
    terms["providers"] = {
        name: provider.model_dump(include={"platform_models", "price_list"})
        for name, provider in settings.providers.items()
    }
    return {name: digest(value) for name, value in terms.items()}


def disagreement(terms: dict[str, str], others: Sequence[Process]) -> str | None:
    """A warning, if a live process would charge otherwise."""
    unlike = [other for other in others if other.is_live and other.terms != terms]
    if not unlike:
        return None
    names = {name for other in unlike for name, _ in other.terms.items() ^ terms.items()}
    who = ", ".join(quoted(other.identity) for other in unlike[:5])
    return (
        f"The prices or limits here differ from those of {who}, "
        f"in: {', '.join(sorted(names))}. What a call costs depends on the worker that takes it. "
        "Give every process the same stepmeter.toml, and restart them."
    )


def _presence(store: Store, client: Client) -> "_Presence":
    key = (client.service_client.config.target_host, client.namespace)
    known = _known.setdefault(store, {})
    return known.get(key) or known.setdefault(key, _Presence(store, client))


class _Presence:
    def __init__(self, store: Store, client: Client) -> None:
        self.residents = 0
        self.refusal: str | None = None
        self._database, self._outage, settings = store.database, store.outage, store.settings
        self._process = Process(
            uuid.uuid4().hex,
            label(client.identity),
            client.namespace,
            settings.task_queue,
            terms_of(settings),
            revision=latest_revision(),
        )
        self._live_seconds = _LIVE_SECONDS + settings.database_sleep_seconds
        self._beats = self._written_beats = 0
        self._asked_at = self._held_at = self._renew_at = -math.inf
        self._fellows_beat: tuple[str, int] | None = None
        self._warning: str | None = None

    async def confirm(self, client: Client, *, afresh: bool = False) -> None:
        # A resident asks in the background.
        trust_seconds = BEAT_SECONDS * (2 if self.residents else 0.25)
        if afresh or self.refusal or time.monotonic() - self._asked_at > trust_seconds:
            if await self._beat():
                await self._hold(client)
            self._asked_at = time.monotonic()
        if self.refusal:
            raise ConfigurationError(self.refusal)

    async def keep(self, client: Client, ending: asyncio.Timeout | None) -> None:
        rest.mark_as_background()
        await asyncio.gather(self._keep_beating(), self._keep_lease(client, ending))

    async def _keep_beating(self) -> None:
        while True:
            await self._database.rest.pause(BEAT_SECONDS)
            await self._beat()

    async def _keep_lease(self, client: Client, ending: asyncio.Timeout | None) -> None:
        """It needs no new beat, so the lease is kept while the database is down or asleep."""
        refused_at = math.inf
        while True:
            fresh_seconds = self._renew_at - time.monotonic()
            await asyncio.sleep(
                min(fresh_seconds, 1.5 * BEAT_SECONDS) if fresh_seconds > 0 else BEAT_SECONDS / 4
            )
            if self._written_beats:
                await self._hold(client)
            self._asked_at = time.monotonic()
            refused_at = min(refused_at, time.monotonic()) if self.refusal else math.inf
            # Not sooner: after a restore, the lease may be that of a fellow which has died.
            if time.monotonic() - refused_at > lease.DURATION.total_seconds():
                _logger.error("%s", self.refusal)
                if ending:
                    return ending.reschedule(0)

    async def leave(self, client: Client) -> None:
        """The last to leave frees the queue at once."""
        is_held = time.monotonic() - self._held_at < lease.DURATION.total_seconds() / 2
        self._asked_at = self._held_at = -math.inf
        with _unless_down():
            async with asyncio.timeout(_PATIENCE_SECONDS):
                others = await processes.beat(self._database, self._process, self._beats, 0)
                place = (self._process.namespace, self._process.task_queue)
                if is_held and not any(p.is_live and (p.namespace, p.task_queue) == place for p in others):
                    await lease.release(client, self._process.task_queue)

    async def _beat(self) -> bool:
        """Tells the database that this process is there, and returns whether it could."""
        beats = self._beats = self._beats + 1
        with _unless_down():
            async with asyncio.timeout(_PATIENCE_SECONDS):
                live_seconds = self._live_seconds if self.residents else 0
                beating = processes.beat(self._database, self._process, beats, live_seconds)
                others = await self._outage.promptly(beating)
            self._written_beats = max(self._written_beats, beats)
            warning = disagreement(self._process.terms, others) if self.residents else None
            if warning and warning != self._warning:
                _logger.warning("%s", warning)
            self._warning = warning
            return True
        return False

    async def _hold(self, client: Client) -> None:
        with _unless_down():
            found = await lease.hold(client, self._has_beaten, self._process, self._written_beats)
            self.refusal, self._renew_at = found.refusal, time.monotonic() + found.fresh_seconds
            self._held_at = -math.inf if self.refusal else time.monotonic()

    async def _has_beaten(self, process_id: str, beats: int) -> bool:
        """Remembers the last beat that it found, so that a lease which is only renewed wakes no database."""
        if (process_id, beats) != self._fellows_beat:
            if not await processes.has_beaten(self._database, process_id, beats):
                return False
            self._fellows_beat = (process_id, beats)
        return True


@contextmanager
def _unless_down() -> Iterator[None]:
    """An outage is for the work itself to report, and this check must never be what stops it."""
    try:
        yield
    except Exception as error:
        is_forbidden = isinstance(error, RPCError) and error.status == RPCStatusCode.PERMISSION_DENIED
        # A lazy client that cannot connect raises a RuntimeError.
        is_outage = isinstance(error, StepmeterError | RPCError | TimeoutError | RuntimeError)
        level = logging.DEBUG if is_outage and not is_forbidden else logging.WARNING
        _logger.log(level, "Cannot tell whether another deployment uses the task queue: %r", error)
