import os
import stat
from pathlib import Path

import psycopg
import pytest

from stepmeter.core.errors import ConfigurationError
from stepmeter.dev import postgres
from stepmeter.dev.ports import choose_port, is_listening
from stepmeter.dev.postgres import LocalPostgres


def execute(url: str, statement: str):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchone()[0] if cursor.description else None


@pytest.fixture(scope="module")
def folder(tmp_path_factory) -> Path:
    return tmp_path_factory.mktemp("postgres") / "a folder with spaces"


def test_serves_utf8_on_loopback_to_300_connections(folder):
    with LocalPostgres(folder, durable=False) as server:
        expected = {"server_encoding": "UTF8", "listen_addresses": "127.0.0.1", "max_connections": "300"}
        assert {name: execute(server.url, f"show {name}") for name in expected} == expected


@pytest.mark.parametrize(("durable", "fsync"), [(False, "off"), (True, "on")])
def test_fsync_follows_durable(folder, durable, fsync):
    with LocalPostgres(folder, durable=durable) as server:
        assert execute(server.url, "show fsync") == fsync


def test_only_the_generated_password_is_accepted(folder):
    with LocalPostgres(folder, durable=False) as server:
        password = folder / "password"
        assert stat.S_IMODE(password.stat().st_mode) == 0o600
        with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
            psycopg.connect(server.url.replace(password.read_text(), "wrong"))


def test_url_for_reaches_the_named_database(folder):
    with LocalPostgres(folder, durable=False) as server:
        execute(server.url, 'create database "a/b c"')
        assert execute(server.url_for("a/b c"), "select current_database()") == "a/b c"


def test_temporary_data_survives_a_stop_and_a_crash_but_not_the_block():
    with LocalPostgres(durable=False) as server:
        url = server.url
        cluster = Path(execute(url, "show data_directory"))
        for immediate in (False, True):
            execute(url, f"create table kept_{immediate} as select 7")
            server.stop(immediate)
            assert not is_listening(server.port)
            server.start()
            assert execute(url, f"select * from kept_{immediate}") == 7
        assert (cluster.parent / "postgresql.log").read_text().count("automatic recovery in progress") == 1
    assert not cluster.parent.exists()


def test_a_free_preferred_port_is_used(folder):
    port = choose_port()
    with LocalPostgres(folder, port=port, durable=False) as server:
        assert execute(server.url, "show port") == str(port)


@pytest.mark.parametrize("race", [False, True])
def test_a_taken_port_falls_back_to_a_free_one(folder, taken_port, lose_race, race):
    if race:
        lose_race(postgres)
    with LocalPostgres(folder, port=taken_port, durable=False) as server:
        assert execute(server.url, "show port") != str(taken_port)


def test_a_second_server_on_the_same_folder_is_refused(folder):
    with LocalPostgres(folder, durable=False) as first:
        with pytest.raises(ConfigurationError, match=f"already running on .* by process {os.getpid()}"):
            LocalPostgres(folder).start()
        assert execute(first.url, "select 1") == 1


def test_a_stale_pid_file_is_survived_even_if_its_pid_is_in_use(folder):
    pid_file = folder / "cluster" / "postmaster.pid"
    with LocalPostgres(folder, durable=False) as server:
        rest = pid_file.read_text().splitlines()[1:]
        server.stop(immediate=True)
        pid_file.write_text("\n".join([str(os.getpid()), *rest]))
        server.start()
        assert execute(server.url, "select 1") == 1


def test_a_server_that_cannot_start_shows_why(tmp_path):
    (tmp_path / "cluster").mkdir()
    (tmp_path / "password").write_text("unused")
    with pytest.raises(ConfigurationError, match=r"(?s)exited while starting.*postgresql\.conf.*start anew"):
        LocalPostgres(tmp_path).start()


def test_a_data_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ConfigurationError, match="Choose a folder you can write to"):
        LocalPostgres(tmp_path / "file").start()


def test_binaries_come_from_the_argument_before_the_environment(monkeypatch, tmp_path):
    installed = LocalPostgres(tmp_path).bin_dir
    monkeypatch.setenv("STEPMETER_POSTGRES_BIN", str(tmp_path))
    assert LocalPostgres(tmp_path, bin_dir=installed).bin_dir == installed
    with pytest.raises(ConfigurationError, match="lacks `initdb` or `postgres`"):
        LocalPostgres(tmp_path)
