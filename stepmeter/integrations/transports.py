"""Stands between an HTTP client and its transport. The blocking form mirrors the async one."""

import weakref
from collections.abc import AsyncIterator, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import aclosing
from dataclasses import dataclass, replace
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any

from stepmeter.core import side_loop
from stepmeter.integrations.call import Call
from stepmeter.integrations.context import charged_already
from stepmeter.integrations.endpoints import key_in
from stepmeter.integrations.refusing import passing_through_sdk, raise_if_router_would_blame_platform
from stepmeter.integrations.replies import WholeReply
from stepmeter.integrations.scope import Scope
from stepmeter.integrations.sdk_meter import SdkMeter
from stepmeter.ledger.attempt import Failed
from stepmeter.providers.failures import may_refuse_usage_option
from stepmeter.providers.lenient import is_read_exactly

if TYPE_CHECKING:
    import httpx2

_CLOSE_SECONDS = 2
_OF_THE_PLATFORM = (
    *("authorization", "x-api-key", "api-key", "x-goog-api-key", "x-goog-user-project", "x-amz-"),
    *("cookie", "host", "openai-organization", "openai-project", "anthropic-workspace-id"),
)


@dataclass(frozen=True)
class MeteredTransport:
    inner: Any
    meter: SdkMeter
    scope: Scope | None
    library: ModuleType
    """`httpx2`, or the older `httpx`, which the OpenAI SDK also takes."""
    breaks: tuple[type[Exception], ...] = ()
    """What the inner transport raises when a connection fails."""

    def over(self, inner: Any, breaks: tuple[type[Exception], ...] = ()) -> "MeteredTransport":
        return replace(self, inner=inner, breaks=(self.library.RequestError, *breaks))

    async def handle_async_request(self, request: "httpx2.Request") -> Any:
        with passing_through_sdk():
            if (step := self.meter.step_for(request, self.scope)) is None:
                return await self.inner.handle_async_request(request)
            call = await side_loop.on_asyncio(self.meter.begin(step, self.scope, key_in(request)))
        if isinstance(call, WholeReply):
            return self._whole(call)
        try:
            for sent in self._tries(request, call):
                with charged_already():  # A transport may send the request on through another client.
                    response = await self.inner.handle_async_request(sent)
                call.take_headers(response.headers)
                if call.asked.is_streamed and response.is_success:
                    return self._streamed(_AsyncRelay, self.library.AsyncByteStream, call, response)
                body = await response.aread()
                if not _may_be_sent_again(response, body):
                    break
        except Exception as error:
            await call.end(call.ending(error))
            raise
        except BaseException:
            call.stop()
            raise
        await call.end(call.take_whole(response.status_code, body))
        raise_if_router_would_blame_platform(call, response.status_code)
        return self._whole(call.whole_reply(response.status_code, body), response)

    def handle_request(self, request: "httpx2.Request") -> Any:
        with passing_through_sdk():
            if (step := self.meter.step_for(request, self.scope)) is None:
                return self.inner.handle_request(request)
            beginning = side_loop.start(self.meter.begin(step, self.scope, key_in(request)))
            try:
                call = beginning.result()
            except BaseException:
                # Temporal cancels a blocking activity by raising in its thread.
                beginning.add_done_callback(_stop_if_begun)
                raise
        if isinstance(call, WholeReply):
            return self._whole(call)
        try:
            for sent in self._tries(request, call):
                with charged_already():
                    response = self.inner.handle_request(sent)
                call.take_headers(response.headers)
                if call.asked.is_streamed and response.is_success:
                    return self._streamed(_BlockingRelay, self.library.SyncByteStream, call, response)
                body = response.read()
                if not _may_be_sent_again(response, body):
                    break
            call.end_soon(call.take_whole(response.status_code, body)).result()
        except BaseException as error:
            ending = call.ending(error) if isinstance(error, self.breaks) else Failed(error)
            call.end_soon(ending).result()
            raise
        raise_if_router_would_blame_platform(call, response.status_code)
        return self._whole(call.whole_reply(response.status_code, body), response)

    def _tries(self, request: "httpx2.Request", call: Call) -> Iterator[Any]:
        """A stream is first asked to count its tokens. If the host refuses that, it is sent as it was."""
        model = (call.asked.provider, call.asked.model)
        if call.asked.lacks_usage and model not in self.meter.refuse_usage_option:
            call.adds_usage = not _is_fixed(request, call)
        yield _signed(self.library, request, call)
        if call.adds_usage:
            call.adds_usage, call.is_second_try = False, True
            yield _signed(self.library, request, call)

    def _whole(self, reply: WholeReply, response: "httpx2.Response | None" = None) -> Any:
        return self._response(reply.status, reply.headers, self.library.ByteStream(reply.body), response)

    def _streamed(self, relay: type, kind: type, call: Call, response: "httpx2.Response") -> Any:
        if call.is_second_try:
            self.meter.refuse_usage_option.add((call.asked.provider, call.asked.model))
        stream = joined(relay, kind)(call, response, self.breaks)
        weakref.finalize(stream, call.stop).atexit = False
        call.open_stream()
        return self._response(response.status_code, call.headers, stream, response)

    def _response(self, status: int, headers: Mapping[str, str], stream: Any, original: Any) -> Any:
        # A header that came several times, as `set-cookie` does, is one joined value in `headers`.
        same = {name for name in headers if original and original.headers.get(name) == headers[name]}
        encoded = [
            each for each in (original.headers.raw if same else ()) if each[0].lower().decode() in same
        ]
        encoded += [(name.encode(), value.encode()) for name, value in headers.items() if name not in same]
        extensions = original.extensions if original else None
        return self.library.Response(status, headers=encoded, stream=stream, extensions=extensions)


@dataclass(eq=False)
class _Relay:
    """The call is settled before its last event is handed on, because the SDKs read no further."""

    call: Call
    response: "httpx2.Response"
    breaks: tuple[type[Exception], ...]


class _AsyncRelay(_Relay):
    _events: AsyncIterator[bytes] | None = None

    def __aiter__(self) -> AsyncIterator[bytes]:
        # After `[DONE]` OpenAI's SDK reads on with a second loop, so that the connection can be used again.
        self._events = self._events or self._relayed()
        return self._events

    async def _relayed(self) -> AsyncIterator[bytes]:
        call, broken_by = self.call, None
        try:
            call.note_reading()
            try:
                async with aclosing(self.response.aiter_bytes()) as chunks:
                    async for chunk in chunks:
                        for event in call.take_chunk(chunk):
                            if call.reader.has_ended and not call.attempt.has_ended:
                                await call.end(call.ending())
                            yield event
            except self.breaks as error:
                broken_by = error
            rest = b"" if broken_by else call.take_rest()
            if not call.attempt.has_ended:
                await call.end(call.ending(broken_by))
            if broken_by and not call.reader.is_whole:
                raise broken_by
            yield rest
        finally:
            call.stop()

    async def aclose(self) -> None:
        self.call.stop()
        await self.response.aclose()
        await self.call.wait_until_settled()


class _BlockingRelay(_Relay):
    def __iter__(self) -> Iterator[bytes]:
        call, broken_by = self.call, None
        try:
            call.note_reading()
            try:
                for chunk in self.response.iter_bytes():
                    for event in call.take_chunk(chunk):
                        if call.reader.has_ended and not call.attempt.has_ended:
                            call.end_soon(call.ending()).result()
                        yield event
            except self.breaks as error:
                broken_by = error
            rest = b"" if broken_by else call.take_rest()
            if not call.attempt.has_ended:
                call.end_soon(call.ending(broken_by)).result()
            if broken_by and not call.reader.is_whole:
                raise broken_by
            yield rest
        finally:
            call.stop()

    def close(self) -> None:
        self.call.stop()
        self.response.close()
        # The garbage collector closes a stream on any thread, even the one that settles it.
        if self.call.attempt.has_ended and not side_loop.is_current():
            wait([self.call.attempt.settled], _CLOSE_SECONDS)


def _may_be_sent_again(response: "httpx2.Response", body: bytes) -> bool:
    return response.is_error and may_refuse_usage_option(response.status_code, body.decode(errors="replace"))


def _stop_if_begun(beginning: Future[Call | WholeReply]) -> None:
    if beginning.exception() is None and isinstance(call := beginning.result(), Call):
        call.stop()


@cache
def joined(ours: type, *theirs: type) -> type:
    """Our stream as a subclass of the HTTP library's, which is not loaded when ours is defined."""
    return type(ours.__name__, (ours, *theirs), {})


def _is_fixed(request: "httpx2.Request", call: Call) -> bool:
    """Whether the body must be sent as it is: Amazon's signature covers it, or we cannot rewrite it."""
    is_signed = request.headers.get("authorization", "").startswith("AWS4-")
    return (is_signed and call.attempt.admission.saved_key is None) or not is_read_exactly(call.asked.content)


def _signed(library: ModuleType, request: "httpx2.Request", call: Call) -> Any:
    """The request to send. Changes go on a copy, which neither the SDK nor its errors and logs ever see.

    When the platform pays, the caller's client has signed it.
    """
    asked, is_customers = call.asked, call.attempt.admission.saved_key is not None
    if not is_customers and not call.adds_usage:
        return request
    config, url = call.target.config, request.url
    platforms = (*_OF_THE_PLATFORM, config.auth_header, *config.headers_env) if is_customers else ()
    dropped = ("content-length", *platforms)
    headers = [each for each in request.headers.raw if not each[0].decode().lower().startswith(dropped)]
    if is_customers:
        name, key = asked.key_header, call.target.key
        headers.append((name.encode(), f"{'Bearer ' if name == 'authorization' else ''}{key}".encode()))
        for secret in ("key", *config.query_env):  # Gemini also takes its key in the query.
            url = url.copy_remove_param(secret)
    content = asked.content_with_usage() if call.adds_usage else asked.content
    return library.Request("POST", url, headers=headers, content=content, extensions=request.extensions)
