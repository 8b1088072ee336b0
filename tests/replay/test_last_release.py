"""Our workers beside a real one of the last release, whose code comes from the repository's history."""

import asyncio
import json
import os
import shutil
import subprocess
import sys
import uuid
from datetime import timedelta
from pathlib import Path

import pytest

from chaos.releases import RELEASES
from stepmeter import invoke, stream_invoke
from stepmeter.client import one_off
from tests.jobs import GPT, Ask, Job
from tests.releases import unpacked
from tests.runner import events
from tests.workflows.test_conversations import Chat, Talk, said, texts, whole

ROOT = Path(__file__).parents[2]
ARGUMENTS = [
    {"temperature": 0.5},
    {"reasoning_effort": "low"},
    {"cache": True},
    {"tools": [{"name": "now"}], "tool_choice": "none"},
    {"documents": [{"url": "https://example.com/bill.pdf"}]},
]


@pytest.fixture
def old_code(tmp_path):
    root = unpacked(RELEASES[-1], tmp_path)
    (root / "tests").mkdir()
    for name in ("__init__.py", "jobs.py", "replay/released.py"):
        shutil.copy(ROOT / "tests" / name, root / "tests")
    return root


@pytest.fixture
async def old_worker(old_code, stepmeter_env, stepmeter_temporal):
    queue = f"old-{uuid.uuid4().hex}"
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "tests.released", stepmeter_temporal.address, queue),
        cwd=old_code,
        env=stepmeter_env | {"PATH": os.environ["PATH"]},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    process.task_queue = queue
    assert await process.stdout.readline() == b"It is up.\n"
    yield process
    process.kill()
    await process.communicate()


async def test_it_takes_over_a_conversation_and_replays_an_ordinary_run(serve, old_worker, stand_in, books):
    stand_in.responder = lambda request: said(request.prompt)
    runner = await serve(Chat, Ask)
    queues = [runner.task_queue] * 5 + [old_worker.task_queue]

    chat = await runner.start(Chat, Talk(7, queues), [])
    await chat.result()

    assert list(map(texts, stand_in.requests)) == [whole(turn) for turn in range(7)]
    assert (await events(chat, "activity_task_failed"), sum(books.counters())) == ([], 7)

    for job in (Job(steps=5, prompt=said(0, 5000)), Job(steps=2, options={"local": True})):
        handle = await runner.start(Ask, job, task_timeout=timedelta(minutes=1))
        await handle.result()
        old_worker.stdin.write(f"{json.dumps((await handle.fetch_history()).to_json())}\n".encode())
        assert await old_worker.stdout.readline() == b"It replays.\n"


async def test_it_answers_our_calls_and_drops_none_of_their_arguments(
    runner, old_worker, stand_in, books, monkeypatch
):
    # The old worker takes seconds to load the SDKs.
    monkeypatch.setattr(one_off, "_PATIENCE_SECONDS", 120)
    client, queue = runner.client, old_worker.task_queue
    call = {"organization_id": "acme", "model": GPT, "task_queue": queue}
    stand_in.responder = lambda request: "Yes"

    assert (await invoke(client, "Hi", **call)).credits == 1
    assert [event async for event in stream_invoke(client, "Hi", **call)][-1].result.text == "Yes"
    for each in ARGUMENTS:
        await runner.run(Ask, Job(options={**each, "task_queue": queue}))

    sent = json.dumps([request.body for request in stand_in.requests])
    assert [
        word
        for word in ('"temperature": 0.5', '"low"', '"tool_choice": "none"', "bill.pdf")
        if word not in sent
    ] == []
    assert sum(books.counters()) == 2 + len(ARGUMENTS)
