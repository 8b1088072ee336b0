"""However the owning process ends, its servers end too."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
import pytest

from stepmeter.dev.ports import is_listening
from stepmeter.dev.postgres import LocalPostgres

# Starts both servers from threads that then end, and never stops them.
OWNER = """
import os, signal, sys
from concurrent.futures import ThreadPoolExecutor
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import LocalTemporal

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
servers = [LocalPostgres(sys.argv[1], durable=False), LocalTemporal(ui=False)]
with ThreadPoolExecutor() as threads:
    list(threads.map(lambda server: server.start(), servers))
try:
    print(*(server.port for server in servers), flush=True)
    if sys.stdin.readline() == "fork\\n":
        if os.fork() == 0:
            print("forked", flush=True)
        sys.stdin.readline()
except KeyboardInterrupt:
    print("draining", flush=True)
    sys.stdin.readline()
"""


class Owner:
    def __init__(self, process: subprocess.Popen) -> None:
        self.process = process
        self.ports = [int(port) for port in process.stdout.readline().split()]
        self.descendants = psutil.Process(process.pid).children(recursive=True)

    def serving(self) -> list[bool]:
        return [is_listening(port) for port in self.ports]

    def survivors(self) -> list[psutil.Process]:
        deadline = time.monotonic() + 60
        while (alive := list(filter(is_alive, self.descendants))) and time.monotonic() < deadline:
            time.sleep(0.02)
        return alive


def is_alive(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture(scope="module")
def folder(tmp_path_factory) -> Path:
    return tmp_path_factory.mktemp("postgres")


@pytest.fixture
def owner(folder, tmp_path) -> Iterator[Owner]:
    with subprocess.Popen(
        [sys.executable, "-W", "error", "-c", OWNER, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        text=True,
        start_new_session=True,
    ) as process:
        owner = Owner(process)
        assert owner.serving() == [True, True], process.communicate()
        yield owner


def test_a_normal_exit_leaves_no_process_file_or_warning(owner, tmp_path):
    assert owner.process.communicate() == ("", "")
    assert not any(map(is_alive, owner.descendants))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL], ids=lambda n: n.name)
def test_a_fatal_signal_leaves_no_process_or_temporary_file(owner, tmp_path, number):
    owner.process.send_signal(number)
    assert owner.survivors() == []
    assert list(tmp_path.iterdir()) == []


def test_ctrl_c_lets_the_owner_drain_before_the_servers_end(owner):
    os.killpg(owner.process.pid, signal.SIGINT)
    assert owner.process.stdout.readline() == "draining\n"
    assert owner.serving() == [True, True]
    owner.process.communicate()
    assert owner.survivors() == []


def test_a_forked_child_does_not_keep_the_servers_alive(owner):
    print("fork", file=owner.process.stdin, flush=True)
    assert owner.process.stdout.readline() == "forked\n"
    owner.process.kill()
    assert owner.survivors() == []


@pytest.mark.skipif(sys.platform != "linux", reason="needs the parent-death signal")
def test_killing_the_supervisors_ends_the_servers(owner):
    for supervisor in psutil.Process(owner.process.pid).children():
        supervisor.kill()
    assert owner.survivors() == []


def test_the_folder_can_be_used_straight_after_its_owner_is_killed(owner, folder):
    owner.process.kill()
    owner.process.wait()
    with LocalPostgres(folder, durable=False) as server:
        assert is_listening(server.port)
