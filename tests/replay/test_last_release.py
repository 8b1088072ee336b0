"""Our workers beside a real one of release 0.1.0, whose code comes from the repository's history."""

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
from temporalio.worker import Worker

from stepmeter import ConfigurationError, invoke, stream_invoke
from stepmeter.client import one_off
from stepmeter.workflows import requests
from tests.jobs import GPT, Ask, Job
from tests.runner import events, until
from tests.workflows.test_conversations import Chat, Talk, said, texts, whole

ROOT = Path(__file__).parents[2]
NEWER = [
    {"temperature": 0.5},
    {"reasoning_effort": "low"},
    {"cache": True},
    {"tools": [{"name": "now"}], "tool_choice": "none"},
    {"documents": [{"url": "https://example.com/bill.pdf"}]},
]


@pytest.fixture
def old_code(tmp_path):
    archive = subprocess.run(["git", "archive", "a757870", "stepmeter"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("This checkout lacks the last release's commit.")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=tmp_path, check=True)
    (tmp_path / "tests").mkdir()
    for name in ("__init__.py", "jobs.py", "replay/released.py"):
        shutil.copy(ROOT / "tests" / name, tmp_path / "tests")
    return tmp_path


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


async def test_an_ordinary_run_replays_there_and_no_turn_is_taken_for_a_conversation(
    serve, old_worker, stand_in, books
):
    stand_in.responder = lambda request: said(request.prompt)
    runner = await serve(Chat, Ask)
    queues = [runner.task_queue] * 5 + [old_worker.task_queue]

    chat = await runner.start(Chat, Talk(7, queues), [])
    await chat.result()

    assert list(map(texts, stand_in.requests)) == [whole(turn) for turn in range(7)]
    assert (len(await events(chat, "activity_task_failed")), sum(books.counters())) == (1, 7)

    for job in (Job(steps=5, prompt=said(0, 5000)), Job(steps=2, options={"local": True})):
        handle = await runner.start(Ask, job, task_timeout=timedelta(minutes=1))
        await handle.result()
        old_worker.stdin.write(f"{json.dumps((await handle.fetch_history()).to_json())}\n".encode())
        assert await old_worker.stdout.readline() == b"It replays.\n"


async def test_a_step_with_newer_arguments_waits_for_a_newer_worker(
    runner, old_worker, stand_in, books, monkeypatch
):
    monkeypatch.setattr(one_off, "_PATIENCE_SECONDS", 120)
    client, queue = runner.client, old_worker.task_queue
    call = {"organization_id": "acme", "model": GPT, "task_queue": queue}
    assert (await invoke(client, "The old worker is up", **call)).credits == 1
    with monkeypatch.context() as patch:
        patch.setattr(requests, "_MOST_REFUSALS", 2)
        for ask in (invoke, stream_invoke):
            with pytest.raises(ConfigurationError, match="Upgrade Stepmeter"):
                await ask(client, "Hi", temperature=0.5, **call)

    handles = [await runner.start(Ask, Job(options={**each, "task_queue": queue})) for each in NEWER]
    for handle in handles:
        await until(lambda handle=handle: events(handle, "timer_started"))
    assert len(stand_in.requests) == 1
    async with Worker(client, task_queue=queue):
        for handle in handles:
            await handle.result()

    sent = json.dumps([request.body for request in stand_in.requests])
    assert [
        word
        for word in ('"temperature": 0.5', '"low"', '"tool_choice": "none"', "bill.pdf")
        if word not in sent
    ] == []
    assert sum(books.counters()) == 6
