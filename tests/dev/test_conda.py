"""Where the servers come from. A mirror on loopback stands in for conda-forge, with scripts for programs."""

import functools
import hashlib
import http.server
import io
import json
import socket
import subprocess
import sys
import tarfile
import threading
from pathlib import Path

import pytest

from stepmeter import ConfigurationError
from stepmeter.dev import conda, postgres
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import LocalTemporal

PACKAGES = {
    ("postgresql", "16.9"): ("initdb", "postgres"),
    ("postgresql", "18.6"): ("initdb", "postgres"),
    ("postgresql", "19.1"): ("initdb", "postgres"),
    ("temporalio-cli", "1.7.0"): ("temporal",),
    ("temporalio-cli", "1.9.0"): ("temporal",),
}
PRINT_TEMPORAL = "from stepmeter.dev.temporal import LocalTemporal; print(LocalTemporal().binary)"


def script(says):
    return f"#!/bin/sh\necho '{says}'\n"


def publish(folder, name, version, programs):
    record = {"name": name, "version": version, "build": "0", "build_number": 0, "subdir": "noarch"}
    paths = [{"_path": f"bin/{program}", "path_type": "hardlink"} for program in programs]
    files = {path["_path"]: script(f"{name} {version}") for path in paths}
    files["info/index.json"] = json.dumps(record)
    files["info/paths.json"] = json.dumps({"paths": paths, "paths_version": 1})
    file = folder / f"{name}-{version}-0.tar.bz2"
    with tarfile.open(file, "w:bz2") as archive:
        for path, text in files.items():
            member = tarfile.TarInfo(path)
            member.size, member.mode = len(text), 0o755
            archive.addfile(member, io.BytesIO(text.encode()))
    content = file.read_bytes()
    return file.name, {**record, "size": len(content), "sha256": hashlib.sha256(content).hexdigest()}


class Mirror(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.path.endswith(".tar.bz2"):
            self.server.downloads.append(Path(self.path).name)
            self.server.asked.set()
            self.server.gate.wait()
        super().do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def mirror(monkeypatch, tmp_path):
    """Also leaves this machine without servers: PATH, Debian's folder and the cache are the test's own."""
    folder = tmp_path / "mirror" / "conda-forge" / "noarch"
    folder.mkdir(parents=True)
    packages = dict(publish(folder, *package, programs) for package, programs in PACKAGES.items())
    (folder / "repodata.json").write_text(json.dumps({"info": {"subdir": "noarch"}, "packages": packages}))
    handler = functools.partial(Mirror, directory=tmp_path / "mirror")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.folder, server.downloads = folder, []
        server.asked, server.gate = threading.Event(), threading.Event()
        server.gate.set()
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("CONDA_CHANNEL_ALIAS", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a cache"))
        monkeypatch.setenv("PATH", f"{tmp_path}/first:{tmp_path}/second")
        monkeypatch.delenv("STEPMETER_POSTGRES_BIN", raising=False)
        monkeypatch.setattr(postgres, "_DEBIAN", tmp_path / "debian")
        yield server
        server.gate.set()
        server.shutdown()


def put(folder, says, *programs):
    folder.mkdir(parents=True)
    for program in programs:
        (folder / program).write_text(script(says))
        (folder / program).chmod(0o755)


def put_postgres(folder, version):
    put(folder, f"postgres (PostgreSQL) {version}", "initdb", "postgres")


def data_of(version, tmp_path):
    (tmp_path / "data" / "cluster").mkdir(parents=True)
    (tmp_path / "data" / "cluster" / "PG_VERSION").write_text(f"{version}\n")
    return tmp_path / "data"


def test_the_pinned_version_is_installed_once_with_progress(mirror, tmp_path, capsys):
    binary = LocalTemporal().binary

    assert binary == tmp_path / "a cache/stepmeter/temporalio-cli-1.7.0/bin/temporal"
    assert conda.output_of(binary) == "temporalio-cli 1.7.0\n"
    first, *_, last = capsys.readouterr().err.splitlines()
    assert first.startswith("Installing temporalio-cli 1.7.0 from conda-forge") and "100%" in last
    assert LocalTemporal().binary == binary
    assert (mirror.downloads, capsys.readouterr().err) == (["temporalio-cli-1.7.0-0.tar.bz2"], "")

    binary.unlink()
    assert LocalTemporal().binary.exists()


@pytest.mark.parametrize(
    ("installed", "data", "chosen"),
    [
        ({"first": "15.2", "debian/17/bin": "17.1"}, None, "15.2"),
        ({"first": "14.9", "second": "19beta1"}, None, "19beta1"),
        ({"debian/9.6/bin": "9.6.1", "debian/15/bin": "15.2", "debian/17/bin": "17.1"}, None, "17.1"),
        ({"first": "17.1", "debian/15/bin": "15.2"}, 15, "15.2"),
        ({"first": "14.9"}, None, "postgresql 18.6"),
        ({"first": "15.2"}, 18, "postgresql 18.6"),
        ({"first": "17.1"}, 16, "postgresql 16.9"),
    ],
)
def test_postgres_is_this_machines_if_new_enough_and_able_to_open_the_data(tmp_path, installed, data, chosen):
    for folder, version in installed.items():
        put_postgres(tmp_path / folder, version)

    bin_dir = LocalPostgres(data and data_of(data, tmp_path)).bin_dir

    assert conda.output_of(bin_dir / "postgres").endswith(f"{chosen}\n")


@pytest.mark.parametrize("unfit", ["temporal version 1.5.1 (Server 1.29.1, UI 2.42.1)", "another program"])
def test_temporal_is_the_first_on_path_whose_server_is_new_enough(tmp_path, unfit):
    put(tmp_path / "first", unfit, "temporal")
    put(tmp_path / "second", "temporal version 0.0.0-DEV (Server 1.31.0, UI 2.49.1)", "temporal")
    assert LocalTemporal().binary == tmp_path / "second" / "temporal"


def test_a_copy_that_a_wheel_put_in_the_virtualenv_is_passed_over(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", f"{tmp_path}/venv/bin:{tmp_path}/first")
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "venv"))
    assert conda.path_folders() == [tmp_path / "first"]


@pytest.mark.parametrize("killed", [False, True])
def test_a_second_process_waits_for_the_first_and_takes_over_if_it_dies(mirror, killed):
    def start():
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-c", PRINT_TEMPORAL], **pipes)

    mirror.gate.clear()
    with start() as first:
        mirror.asked.wait()
        with start() as second:
            waiting = second.stderr.readline()
            if killed:
                first.kill()
                first.wait()
            mirror.gate.set()
            binary = Path(second.communicate()[0].strip())
        first.communicate()

    assert waiting.startswith("Waiting for another process")
    assert conda.output_of(binary) == "temporalio-cli 1.7.0\n"
    assert len(mirror.downloads) == 1 + killed


def test_offline_it_says_what_to_do_and_hides_the_mirrors_password(monkeypatch, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"http://me:hunter2@127.0.0.1:{closed.getsockname()[1]}/t/hunter3"
        monkeypatch.setenv("CONDA_CHANNEL_ALIAS", address)
        with pytest.raises(
            ConfigurationError, match="offline, connect it once, or install PostgreSQL 18,"
        ) as raised:
            LocalPostgres(data_of(18, tmp_path))
    assert "hunter" not in str(raised.value)
    assert [path.suffix for path in conda.cache_folder().iterdir()] == [".lock"]


def test_a_download_that_differs_from_the_index_is_refused(mirror):
    publish(mirror.folder, "temporalio-cli", "1.7.0", ["temporal", "something-else"])
    with pytest.raises(ConfigurationError, match=r"temporalio-cli 1\.7\.0 could not be installed"):
        LocalTemporal()


def test_a_cache_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "a cache").touch()
    with pytest.raises(ConfigurationError, match=r"(?s)a cache/stepmeter.*Set XDG_CACHE_HOME"):
        LocalTemporal()


def test_a_missing_installer_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rattler", None)
    with pytest.raises(ConfigurationError, match="`dev` extra"):
        LocalTemporal()
