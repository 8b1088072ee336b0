"""Blocking calls in a process whose threads are greenlets."""

import asyncio
import os
import socket
import subprocess
import sys

import httpx2

from stepmeter.testing import Answer
from tests.integrations.calls import NO_CERTIFICATES


async def test_django_under_gevent_keeps_its_orm_and_calls_side_by_side(stepmeter_env, stand_in, books):
    async def once_all_have_come(request):
        while len(stand_in.requests) < 8:
            await asyncio.sleep(0.01)
        return Answer("One two")

    stand_in.responder = once_all_have_come
    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = [
            "-k",
            "gevent",
            "--timeout",
            "120",
            "--no-control-socket",
            "-b",
            f"fd://{listener.fileno()}",
        ]
        command = [sys.executable, "-m", "gunicorn", *options, "tests.integrations.green_app"]
        server = await asyncio.to_thread(
            subprocess.Popen, command, env=os.environ | stepmeter_env, pass_fds=[listener.fileno()]
        )
        try:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
            async with httpx2.AsyncClient(verify=NO_CERTIFICATES, timeout=120) as browser:
                pages = await asyncio.gather(*(browser.get(url) for _ in range(8)))
                pages.append(await browser.get(url))
        finally:
            server.terminate()
            await asyncio.to_thread(server.wait)

    assert [(page.status_code, page.text) for page in pages] == [(200, "One two")] * 9
    assert (sum(books.counters()), books.holds(), server.returncode) == (9, [], 0)


UNDER_EVENTLET = """
import eventlet
eventlet.monkey_patch()
from tests.integrations.green_app import ask
print(*(page.content.decode() for page in eventlet.GreenPool().imap(ask, range(4))))
"""


def test_django_under_eventlet_keeps_its_orm(stepmeter_env, stand_in, books):
    stand_in.responder = lambda request: "Hi"

    done = subprocess.run(
        [sys.executable, "-c", UNDER_EVENTLET], env=os.environ | stepmeter_env, capture_output=True, text=True
    )

    assert (done.stdout, sum(books.counters())) == ("Hi Hi Hi Hi\n", 4), done.stderr
