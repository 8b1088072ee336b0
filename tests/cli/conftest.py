import asyncio
import io
import json
import os
import socket
import sys
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from stepmeter.cli import main
from tests.cli.processes import Process


@dataclass
class Outcome:
    status: int
    out: str
    err: str


class Cli:
    """Runs `stepmeter` in this process, on a thread that can have an event loop of its own."""

    def __init__(self, capsys, monkeypatch):
        self._capsys, self._monkeypatch = capsys, monkeypatch

    async def run(self, *arguments, stdin=b""):
        self._monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        self._capsys.readouterr()
        status = await asyncio.to_thread(main, [str(each) for each in arguments])
        return Outcome(status, *self._capsys.readouterr())

    async def text(self, *arguments, **options):
        """The output of a command that must succeed, with each run of spaces as one."""
        outcome = await self.run(*arguments, **options)
        assert (outcome.status, outcome.err) == (0, "")
        return "\n".join(" ".join(line.split()) for line in outcome.out.splitlines())

    async def json(self, *arguments, **options):
        return json.loads(await self.text(*arguments, "--json", **options))

    async def error(self, *arguments, status=1, **options):
        """The one line of a command that must fail."""
        outcome = await self.run(*arguments, **options)
        assert outcome.status == status, outcome
        [line] = outcome.err.splitlines()
        assert line.startswith("Error: ")
        return line


@pytest.fixture
def closed_port():
    """A port that is this test's own, on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def bare_shell(monkeypatch, tmp_path, closed_port):
    """An empty folder, and none of the developer's own settings."""
    for name in list(os.environ):
        if name.startswith(("STEPMETER_", "TEMPORAL_", "OPENAI_", "ANTHROPIC_", "STRIPE_", "FORCE_COLOR")):
            monkeypatch.delenv(name) if name != "STEPMETER_POSTGRES_BIN" else None
    monkeypatch.setenv("TEMPORAL_CONFIG_FILE", str(tmp_path / "no-temporal.toml"))
    monkeypatch.setenv("TEMPORAL_ADDRESS", f"127.0.0.1:{closed_port}")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def bare_cli(bare_shell, capsys, monkeypatch):
    return Cli(capsys, monkeypatch)


@pytest.fixture
def cli(bare_cli, monkeypatch, tmp_path, stepmeter_env, stepmeter_settings, stepmeter_temporal):
    """The command, set up for the same database, Temporal and task queue as `meter`."""
    for name, value in {**stepmeter_env, "TEMPORAL_ADDRESS": stepmeter_temporal.address}.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "stepmeter.toml").write_text(f'task_queue = "{stepmeter_settings.task_queue}"\n')
    return bare_cli


@pytest.fixture
def configure(cli, tmp_path):
    """Adds lines to the command's stepmeter.toml."""
    path = tmp_path / "stepmeter.toml"
    return lambda lines: path.write_text(f"{path.read_text()}{lines}\n")


@pytest.fixture
async def acme(meter):
    return await meter.organizations.create("acme")


@pytest.fixture
def spawn(bare_shell):
    """Starts `stepmeter` as a process of its own, which ends with the test at the latest."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(Process(*arguments, **options))
