"""The script that stands between a Python process and a server, and ends the server when that process ends.

An owner that is killed runs no handler, and Linux's parent-death signal follows the thread that started a
child, not the process. So this watches a pipe from the owner instead: a byte on it is the signal to stop the
server with, and its end means the owner is gone. It runs without site-packages, so imports nothing of ours.
"""

import contextlib
import ctypes
import json
import os
import select
import shutil
import signal
import subprocess
import sys
from typing import TypedDict

GRACE_SECONDS = 10

_PR_SET_PDEATHSIG = 1
_PR_SET_SECUREBITS = 28
_PR_CAP_AMBIENT = 47
_PR_CAP_AMBIENT_RAISE = 2
_SECBIT_NO_SETUID_FIXUP = 4
_CAPABILITY_VERSION_3 = 0x20080522
_CAP_DAC_OVERRIDE = 1
_CAP_DAC_READ_SEARCH = 2


class Job(TypedDict):
    command: list[str]
    owner_pid: int
    lock: int
    stop_signal: int
    account: tuple[int, int] | None
    """The user and group to run as."""
    temporary_folder: str | None
    """Removed if the owner dies."""


def supervise(job: Job) -> int:
    # Any signal wakes the `select` below through this pipe.
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    for number in (signal.SIGCHLD, signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)

    server = subprocess.Popen(
        job["command"],
        stdin=subprocess.DEVNULL,
        pass_fds=[job["lock"]],
        process_group=0,
        preexec_fn=lambda: _prepare(job),
    )
    order = _await_order(job, server, woken)
    server.send_signal(order or job["stop_signal"])
    try:
        server.wait(GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        os.killpg(server.pid, signal.SIGKILL)
    if order is None and job["temporary_folder"]:
        shutil.rmtree(job["temporary_folder"], ignore_errors=True)
    return 0 if server.wait() == 0 else 1


def _await_order(job: Job, server: subprocess.Popen[bytes], woken: int) -> int | None:
    """The signal to stop the server with, or None if the owner is gone."""
    # A forked child of the owner keeps the pipe open, so the parent is watched as well.
    while os.getppid() == job["owner_pid"]:
        if server.poll() is not None:
            return job["stop_signal"]
        readable, _, _ = select.select([sys.stdin, woken], [], [], 0.5)
        if sys.stdin in readable:
            order = os.read(sys.stdin.fileno(), 1)
            return order[0] if order else None
        if woken in readable and set(os.read(woken, 64)) != {signal.SIGCHLD}:
            return job["stop_signal"]
    return None


def _prepare(job: Job) -> None:
    if job["account"]:
        _become(*job["account"])
    if sys.platform == "linux":
        # In case this supervisor is killed. Set last, because changing user clears it.
        _prctl(_PR_SET_PDEATHSIG, job["stop_signal"])


def _become(uid: int, gid: int) -> None:
    """Leaves root, keeping on Linux only the right to reach files behind a closed folder such as /root."""
    keeps_capabilities = sys.platform == "linux" and _prctl(_PR_SET_SECUREBITS, _SECBIT_NO_SETUID_FIXUP)
    with contextlib.suppress(PermissionError):
        os.setgroups([])
    os.setgid(gid)
    os.setuid(uid)
    if not keeps_capabilities:
        return
    # Docker withholds the narrower capability by default, and user namespaces too.
    for capability in (_CAP_DAC_READ_SEARCH, _CAP_DAC_OVERRIDE):
        header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
        effective_permitted_inheritable = (ctypes.c_uint32 * 6)(*[1 << capability] * 3)
        if ctypes.CDLL(None).capset(header, effective_permitted_inheritable) == 0:
            _prctl(_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE, capability)
            return


def _prctl(option: int, first: int, second: int = 0) -> bool:
    return bool(ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (first, second, 0, 0))) == 0)


if __name__ == "__main__":
    sys.exit(supervise(json.loads(sys.argv[1])))
