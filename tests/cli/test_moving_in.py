"""Follows docs/start/moving-in.md: saves its files, runs its commands, and compares what they print."""

import asyncio
import re
import runpy
import socket
import sys
import threading
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

from stepmeter.testing.stripe import StandInStripe
from stepmeter.worker import own_worker
from tests.runner import until
from tests.transfer.files import TODAY

GUIDE = (Path(__file__).parents[2] / "docs/start/moving-in.md").read_text()
BLOCK = re.compile(r"(?:as\s`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.M | re.S)
STRIPE_PORT = "14434"


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STRIPE_WEBHOOK_SECRET": ""}


def plain(text):
    """Leaves out what depends on a table's width."""
    return "\n".join(" ".join(line.split()) for line in text.splitlines() if line.strip("─ "))


def matches(printed, shown):
    """In the guide, "..." stands for a part of a line, or by itself for any number of lines."""
    lines = plain(shown).splitlines()
    pattern = "".join(
        r"(.*\n)*" if line == "..." else re.escape(line).replace(r"\.\.\.", ".*") + "\n" for line in lines
    )
    return re.fullmatch(pattern, plain(printed) + "\n" if printed else "")


async def play_stripe(stack):
    """Runs the guide's program on a thread, until the stack is closed."""
    started, stop = threading.Event(), threading.Event()
    names = {"input": lambda prompt: started.set() or stop.wait()}
    running = asyncio.create_task(asyncio.to_thread(runpy.run_path, "play_stripe.py", names))
    stack.push_async_callback(asyncio.wait_for, running, None)
    stack.callback(stop.set)
    await until(lambda: started.is_set() or running.done())


async def test_each_command_prints_what_the_guide_shows(
    cli, books, meter, metered_client, monkeypatch, capsys, tmp_path
):
    async def run(program, *arguments):
        if program == "python":
            capsys.readouterr()
            await runpy.run_path(arguments[0])["main"](arguments[1:])
            return capsys.readouterr().out
        return await cli.text(*arguments)

    with socket.create_server(("127.0.0.1", 0)) as free:
        guide = GUIDE.replace(STRIPE_PORT, str(free.getsockname()[1]))
    books.set_clock(TODAY)
    monkeypatch.setattr(StandInStripe, "_time", lambda _: int(TODAY.timestamp()))
    monkeypatch.syspath_prepend(tmp_path)
    # The servers are shared, so this test has its own task queue. Its worker stands for `stepmeter dev`.
    queue = f'task_queue = "{meter.settings.task_queue}"\nsweep_interval_seconds = 0\n'
    commands = 0

    async with AsyncExitStack() as stack:
        stack.callback(sys.modules.pop, "agent", None)
        await stack.enter_async_context(own_worker(metered_client, meter))
        for name, language, text in BLOCK.findall(guide):
            if name:
                (tmp_path / name).write_text(queue + text if language == "toml" else text)
            if name == "play_stripe.py":
                await play_stripe(stack)
            for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", text, re.M):
                printed = await run(*command.split())
                if command.endswith("incidents"):  # Those of one second come in any order.
                    printed, shown = ("\n".join(sorted(each.splitlines())) for each in (printed, shown))
                assert matches(printed, shown), f"{command}\n{printed}"
                commands += 1

    assert commands == guide.count("\n$ ")
