import asyncio
import gc
import socket
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

from stepmeter.providers import pool
from stepmeter.testing.provider import Answer, Failure, StandInProvider


async def burst(host, calls):
    """Holds this many calls open at once, and returns the connections that they used."""
    gate, before = threading.Event(), len(host.requests)
    host.script(*[Answer("Hi", gate=gate)] * calls)
    answers = asyncio.gather(*(host.chat("responses") for _ in range(calls)))
    async with asyncio.timeout(20):
        while len(host.requests) < before + calls:
            await asyncio.sleep(0.005)
    gate.set()
    await answers
    return {request.client_port for request in host.requests[before:]}


async def test_one_connection_serves_every_key_stream_and_error(host, api):
    for number in range(20):
        await host.chat(host.target(api, key=f"key-{number}"), stream=number % 2)
        await host.failure(api, Failure(500))
    assert len({request.client_port for request in host.requests}) == 1


async def test_a_burst_runs_at_once_and_the_next_reuses_its_connections(host):
    first = await burst(host, 40)
    assert len(first) == 40
    assert await burst(host, 40) == first


async def test_a_bursts_extra_connections_are_closed_once_idle(host, monkeypatch):
    first = await burst(host, 40)
    with monkeypatch.context() as patch:
        patch.setattr(pool, "IDLE_SECONDS", 0)
        await host.chat("responses")
    assert len(await burst(host, 40) & first) == pool.CONNECTIONS_PER_LANE


async def test_calls_beyond_the_limit_wait_for_a_connection(host, monkeypatch):
    monkeypatch.setattr(pool, "MAX_LANES_PER_HOST", 2)
    monkeypatch.setattr(pool, "CONNECTIONS_PER_LANE", 2)
    await asyncio.gather(*(host.chat("responses") for _ in range(20)))
    assert len(host.requests) == 20
    assert len({request.client_port for request in host.requests}) == 4


async def test_a_connection_that_the_provider_closed_is_replaced(host):
    target, port = host.target("responses"), int(host.stand_in.url.rpartition(":")[2])
    await host.chat(target)
    host.stand_in.__exit__()
    with StandInProvider(port, responder=lambda request: "Back again"):
        assert (await host.chat(target)).answer.message.content == "Back again"


async def test_warming_up_sends_nothing_even_through_a_proxy(host, monkeypatch):
    seen = []

    async def proxy(reader, writer):
        seen.append(await reader.readline())
        writer.close()

    async with await asyncio.start_server(proxy, "127.0.0.1", 0) as server:
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "unused.invalid")
        await asyncio.to_thread(host.gateway.warm_up)
        assert seen == []
        await host.failure("responses")
    assert seen == [f"POST {host.stand_in.url}/v1/responses HTTP/1.1\r\n".encode()]


def test_building_a_gateway_loads_no_sdk():
    code = "import sys, stepmeter.providers.gateway as g; g.Gateway(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert {"openai", "anthropic", "genai_prices"}.isdisjoint(loaded.split())


async def until_closed(host):
    """The stand-in runs in this process, so both ends of a connection show here."""
    ports = {request.client_port for request in host.requests}

    def is_open(item):
        return (
            type(item) is socket.socket
            and item.fileno() >= 0
            and item.family == socket.AF_INET
            and item.getsockname()[1] in ports
        )

    async with asyncio.timeout(20):
        while any(map(is_open, gc.get_objects())):
            await asyncio.sleep(0.05)


async def test_every_thread_may_run_its_own_loop_and_leaves_nothing_behind(host):
    loops = weakref.WeakSet()

    async def use():
        loops.add(asyncio.get_running_loop())
        await host.gateway.ready()
        assert await host.gateway.check_key(host.target("messages"))
        return (await host.chat("responses")).answer.finish_reason

    with ThreadPoolExecutor(16) as threads:
        assert list(threads.map(lambda _: asyncio.run(use()), range(32))) == ["stop"] * 32
    await until_closed(host)
    gc.collect()
    assert not loops


async def test_closing_reaches_the_connections_of_a_loop_that_goes_on(host):
    called, done = threading.Event(), threading.Event()

    async def work():
        await host.chat("responses")
        called.set()
        await asyncio.to_thread(done.wait)

    other = asyncio.create_task(asyncio.to_thread(asyncio.run, work()))
    try:
        await asyncio.to_thread(called.wait)
        await host.chat("responses")
        await host.gateway.aclose()
        await until_closed(host)
    finally:
        done.set()
        await other
