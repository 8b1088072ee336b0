"""PostgreSQL refuses to run as root, and root's files are often closed to everyone else."""

import os
import pwd
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import stepmeter
from stepmeter.dev.postgres import LocalPostgres

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or os.geteuid() != 0, reason="only root can try other accounts"
)

PRINT_SERVER_UID = """
import sys, psutil, psycopg
from stepmeter.dev.postgres import LocalPostgres

data_dir, bin_dir = sys.argv[1:] or (None, None)
with LocalPostgres(data_dir, bin_dir=bin_dir, durable=False) as server, psycopg.connect(server.url) as db:
    db.execute("do $$ begin end $$")
    print(psutil.Process(db.info.backend_pid).uids().effective)
"""


@pytest.fixture(scope="module")
def closed_bin_dir(tmp_path_factory) -> Path:
    installed, closed = LocalPostgres().bin_dir, tmp_path_factory.mktemp("closed")
    closed.chmod(0o700)
    (closed / "bin").mkdir()
    for program in ("initdb", "postgres"):
        shutil.copy(installed / program, closed / "bin")
    for beside in set(installed.parent.iterdir()) - {installed}:
        (closed / beside.name).symlink_to(beside)
    return closed / "bin"


def permissions(*paths: Path) -> dict[Path, tuple[int, int]]:
    every = {each for path in paths for each in (path, *path.parents)}
    return {path: (path.stat().st_mode, path.stat().st_uid) for path in every}


@pytest.mark.parametrize(
    "prefix",
    [[], ["setpriv", "--bounding-set=-all,+chown,+dac_override,+fowner,+kill,+setgid,+setuid,+setpcap"]],
    ids=["every capability", "no more than Docker grants"],
)
def test_root_runs_it_from_closed_folders_without_opening_them(closed_bin_dir, tmp_path, prefix):
    if prefix and not shutil.which(prefix[0]):
        pytest.skip("setpriv is not installed")
    tmp_path.chmod(0o700)
    before = permissions(tmp_path, closed_bin_dir)
    command = [*prefix, sys.executable, "-c", PRINT_SERVER_UID, tmp_path, closed_bin_dir]
    assert int(subprocess.check_output(command)) != 0
    assert permissions(tmp_path, closed_bin_dir) == before


def test_an_ordinary_user_runs_it_as_themselves():
    user = pwd.getpwnam("daemon")
    search_path = [str(Path(stepmeter.__file__).parents[1]), sysconfig.get_path("purelib")]
    account = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": [], "cwd": "/"}
    account["env"] = {
        "PYTHONPATH": os.pathsep.join(search_path),
        "STEPMETER_POSTGRES_BIN": str(LocalPostgres().bin_dir),
    }
    for python in (sys.executable, "/usr/bin/python{}.{}".format(*sys.version_info)):
        reaches_all = '"$0" -c "import psycopg, stepmeter" && test -x "$STEPMETER_POSTGRES_BIN/postgres"'
        probe = ["/bin/sh", "-c", reaches_all, python]
        if subprocess.run(probe, capture_output=True, **account).returncode == 0:
            assert int(subprocess.check_output([python, "-c", PRINT_SERVER_UID], **account)) == user.pw_uid
            return
    pytest.skip("this Python, its packages or PostgreSQL are closed to other users")
