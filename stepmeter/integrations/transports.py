"""Stands between an HTTP client and its transport. The blocking form mirrors the async one."""

import asyncio
import time
import weakref
from collections.abc import AsyncIterator, Iterator, Mapping
from concurrent.futures import wait
from contextlib import aclosing, contextmanager
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any

import httpx2

from stepmeter.integrations import side_loop
from stepmeter.integrations.call import Call
from stepmeter.integrations.endpoints import key_in
from stepmeter.integrations.replies import Events, WholeReply
from stepmeter.integrations.scope import current_scope
from stepmeter.integrations.signing import passing_through_sdk, signed

if TYPE_CHECKING:
    from stepmeter.integrations.sdk_meter import SdkMeter

_CLOSE_SECONDS = 2


@dataclass(frozen=True)
class MeteredTransport:
    inner: Any
    meter: "SdkMeter"
    library: ModuleType
    """`httpx2`, or the older `httpx`, which the OpenAI SDK also takes."""

    async def handle_async_request(self, request: httpx2.Request) -> Any:
        with passing_through_sdk():
            if (call := self.meter.call_for(request)) is None:
                return await self.inner.handle_async_request(request)
            if kept := await self.meter.admit(call, key_in(request)):
                return self._whole(kept)
        try:
            with _charged():
                response = await self.inner.handle_async_request(signed(self.library, request, call))
            call.take_headers(response.headers)
            if call.asked.is_streamed and response.is_success:
                return self._streamed(_AsyncRelay, self.library.AsyncByteStream, call, response)
            body = await response.aread()
        except Exception as error:
            await call.finish(call.verdict(error))
            raise
        except BaseException:
            call.leave()
            raise
        await call.finish(call.take_whole(response.status_code, body))
        return self._whole(call.whole_reply(response.status_code, body), response)

    def handle_request(self, request: httpx2.Request) -> Any:
        with passing_through_sdk():
            if (call := self.meter.call_for(request)) is None:
                return self.inner.handle_request(request)
            admitting = side_loop.start(self.meter.admit(call, key_in(request)))
            try:
                kept = admitting.result()
            except BaseException:
                # Temporal cancels a blocking activity by raising in its thread.
                admitting.add_done_callback(lambda _: call.leave() if hasattr(call, "reader") else None)
                raise
        if kept:
            return self._whole(kept)
        try:
            with _charged():
                response = self.inner.handle_request(signed(self.library, request, call))
            call.take_headers(response.headers)
            if call.asked.is_streamed and response.is_success:
                return self._streamed(_BlockingRelay, self.library.SyncByteStream, call, response)
            body = response.read()
            call.finish_blocking(call.take_whole(response.status_code, body))
        except BaseException as error:
            call.finish_blocking(
                call.verdict(error) if isinstance(error, self.library.RequestError) else error
            )
            raise
        return self._whole(call.whole_reply(response.status_code, body), response)

    def _whole(self, reply: WholeReply, response: httpx2.Response | None = None) -> Any:
        return self.library.Response(
            reply.status,
            headers=_encoded(reply.headers),
            stream=self.library.ByteStream(reply.body),
            extensions=response.extensions if response else None,
        )

    def _streamed(self, relay: type, kind: type, call: Call, response: httpx2.Response) -> Any:
        stream = _joined(relay, kind)(call, response, self.library.RequestError)
        weakref.finalize(stream, call.leave).atexit = False
        return self.library.Response(
            response.status_code,
            headers=_encoded(call.headers),
            stream=stream,
            extensions=response.extensions,
        )


@dataclass(eq=False)
class _AsyncRelay:
    """The call is settled before its last event is handed on, because the SDKs read no further."""

    call: Call
    response: httpx2.Response
    breaks: type[Exception]
    _events: AsyncIterator[bytes] | None = None

    def __aiter__(self) -> AsyncIterator[bytes]:
        # After `[DONE]` OpenAI's SDK reads on with a second loop, so that the connection can be used again.
        self._events = self._events or self._relayed()
        return self._events

    async def _relayed(self) -> AsyncIterator[bytes]:
        call, events, broken_by = self.call, Events(), None
        try:
            try:
                async with aclosing(self.response.aiter_bytes()) as chunks:
                    async for chunk in chunks:
                        for event in map(call.take_event, events.split(chunk)):
                            if call.reader.has_ended and not call.has_ended:
                                await call.finish(call.verdict())
                            with _waiting_for_reader(call):
                                yield event
            except self.breaks as error:
                broken_by = error
            rest = b"" if broken_by else call.take_rest(bytes(events.rest))
            if not call.has_ended:
                await call.finish(call.verdict(broken_by))
            if broken_by and not call.reader.is_whole:
                raise broken_by
            yield rest
        finally:
            call.leave()

    async def aclose(self) -> None:
        self.call.leave()
        await self.response.aclose()
        if not self.call.settled.done():
            await asyncio.wrap_future(self.call.settled)


@dataclass(eq=False)
class _BlockingRelay:
    call: Call
    response: httpx2.Response
    breaks: type[Exception]

    def __iter__(self) -> Iterator[bytes]:
        call, events, broken_by = self.call, Events(), None
        try:
            try:
                for chunk in self.response.iter_bytes():
                    for event in map(call.take_event, events.split(chunk)):
                        if call.reader.has_ended and not call.has_ended:
                            call.finish_blocking(call.verdict())
                        with _waiting_for_reader(call):
                            yield event
            except self.breaks as error:
                broken_by = error
            rest = b"" if broken_by else call.take_rest(bytes(events.rest))
            if not call.has_ended:
                call.finish_blocking(call.verdict(broken_by))
            if broken_by and not call.reader.is_whole:
                raise broken_by
            yield rest
        finally:
            call.leave()

    def close(self) -> None:
        self.call.leave()
        self.response.close()
        # The garbage collector closes a stream on any thread, even the one that settles it.
        if not side_loop.is_current():
            wait([self.call.settled], _CLOSE_SECONDS)


@cache
def _joined(relay: type, kind: type) -> type:
    return type(relay.__name__, (relay, kind), {})


def _encoded(headers: Mapping[str, str]) -> list[tuple[bytes, bytes]]:
    return [(name.encode(), value.encode()) for name, value in headers.items()]


@contextmanager
def _waiting_for_reader(call: Call) -> Iterator[None]:
    call.unread_since = time.monotonic()
    yield
    call.unread_since = None


@contextmanager
def _charged() -> Iterator[None]:
    """A transport may send the request on through another client."""
    token = current_scope.set("charged")
    try:
        yield
    finally:
        current_scope.reset(token)
