"""A PostgreSQL server on this machine, for development and tests."""

import os
import pwd
import re
import secrets
import shutil
import signal
from pathlib import Path
from urllib.parse import quote

from stepmeter.core.errors import ConfigurationError
from stepmeter.dev import conda
from stepmeter.dev.folder import DataFolder
from stepmeter.dev.ports import HOST, choose_port
from stepmeter.dev.process import LocalServer, ServerProcess

_OLDEST, _PINNED = 15, "18.6"
_DEBIAN = Path("/usr/lib/postgresql")
_SUPERUSER = "postgres"
_NOBODY = (65_534, 65_534)
_SETTINGS = {
    "listen_addresses": HOST,
    "unix_socket_directories": "",
    "max_connections": "300",
    "timezone": "UTC",
}
_NOT_DURABLE = {"fsync": "off", "full_page_writes": "off"}


class LocalPostgres(LocalServer):
    """PostgreSQL on 127.0.0.1, ended with this process at the latest.

    Without `data_dir` the data is temporary: it survives `stop()` but not the `with` block. `port` is a
    preference. `durable=False` turns fsync off, so the data survives a crash of the server but not of the
    machine. `bin_dir` defaults to `STEPMETER_POSTGRES_BIN`, then to this machine's PostgreSQL, then to
    conda-forge's.
    """

    def __init__(
        self,
        data_dir: Path | None = None,
        *,
        port: int = 0,
        durable: bool = True,
        bin_dir: Path | None = None,
    ) -> None:
        self.port = port
        self._durable = durable
        self._folder = DataFolder(data_dir, "PostgreSQL")
        self._cluster = self._folder.path / "cluster"
        self.bin_dir = _named_binaries(bin_dir) or _find_binaries(self._cluster)
        self._password_file = self._folder.path / "password"
        self._password: str | None = None
        self._account = _account()

    @property
    def url(self) -> str:
        return self.url_for("postgres")

    def url_for(self, database: str) -> str:
        """The superuser's URL for `database`, which this does not create."""
        if self._password is None:
            raise ConfigurationError("PostgreSQL has no URL yet. Call start() first.")
        return f"postgresql://{_SUPERUSER}:{self._password}@{HOST}:{self.port}/{quote(database, safe='')}"

    def stop(self, immediate: bool = False) -> None:
        """`immediate` is a crash: nothing is flushed, and the next start recovers from the log."""
        self._stop(signal.SIGQUIT if immediate else None)

    def _create_cluster(self, lock: int) -> None:
        # Built aside and renamed, so that an interrupted first start leaves no half of a cluster.
        draft = self._cluster.with_suffix(".new")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(mode=0o700)
        self._password_file.unlink(missing_ok=True)
        with open(self._password_file, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(secrets.token_hex(24))
        if self._account:
            os.chown(draft, *self._account)
            os.chown(self._password_file, *self._account)
        options = [f"--username={_SUPERUSER}", f"--pwfile={self._password_file}", "--auth=scram-sha-256"]
        options += ["--encoding=UTF8", "--locale=C", *([] if self._durable else ["--no-sync"])]
        self._run("initdb", draft, options, lock).finish()
        draft.rename(self._cluster)

    def _read_password(self) -> str:
        try:
            return self._password_file.read_text().strip()
        except OSError as error:
            raise ConfigurationError(
                f"{self._password_file} cannot be read: {error.strerror}. "
                f"Restore it, or delete {self._folder.path} to start anew."
            ) from None

    def _launch(self, lock: int) -> ServerProcess:
        if self._account and self._folder.temporary:
            self._folder.path.chmod(0o711)
        if not self._cluster.exists():
            self._create_cluster(lock)
        self._password = self._read_password()
        # Every server process holds the lock, so this file is stale even if its pid has been reused.
        (self._cluster / "postmaster.pid").unlink(missing_ok=True)
        self.port = choose_port(self.port)
        settings = {**_SETTINGS, **({} if self._durable else _NOT_DURABLE), "port": self.port}
        options = [f"--{name}={value}" for name, value in settings.items()]
        return self._run("postgres", self._cluster, options, lock)

    def _run(self, program: str, cluster: Path, options: list[str], lock: int) -> ServerProcess:
        env = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
        return ServerProcess(
            [self.bin_dir / program, "-D", cluster, *options],
            folder=self._folder,
            lock=lock,
            env={**env, "LC_ALL": "C"},
            stop_signal=signal.SIGINT,
            account=self._account,
        )

    def _is_ready(self) -> bool:
        # Unlike a connection to the port, this cannot be answered by someone else's server.
        try:
            return (self._cluster / "postmaster.pid").read_bytes().split()[-1:] == [b"ready"]
        except FileNotFoundError:
            return False


def _named_binaries(given: Path | None) -> Path | None:
    chosen = given or os.environ.get("STEPMETER_POSTGRES_BIN", "").strip()
    if not chosen:
        return None
    folder = Path(chosen).expanduser().absolute()
    if not _has_both_programs(folder):
        raise ConfigurationError(
            f"{folder} lacks `initdb` or `postgres`. Set STEPMETER_POSTGRES_BIN to a folder that has both."
        )
    return folder


def _find_binaries(cluster: Path) -> Path:
    """Finds or installs PostgreSQL. An existing cluster needs the major version that made it."""
    try:
        needed = int((cluster / "PG_VERSION").read_text())
    except (OSError, ValueError):
        needed = None
    for folder in filter(_has_both_programs, [*conda.path_folders(), *sorted(_DEBIAN.glob("*/bin"))[::-1]]):
        said = re.search(r"\(PostgreSQL\) (\d+)", conda.output_of(folder / "postgres", "--version"))
        if said and (int(said[1]) == needed if needed else int(said[1]) >= _OLDEST):
            return (folder / "postgres").resolve().parent
    version = str(needed) if needed and not _PINNED.startswith(f"{needed}.") else _PINNED
    wanted = f"{needed}, which made {cluster}," if needed else f"{_OLDEST} or newer"
    otherwise = f"install PostgreSQL {wanted} and put its `initdb` and `postgres` on PATH"
    return conda.install("postgresql", version, "postgres", otherwise=otherwise).parent


def _has_both_programs(folder: Path) -> bool:
    return all(os.access(folder / program, os.X_OK) for program in ("initdb", "postgres"))


def _account() -> tuple[int, int] | None:
    """Whom to run as, since PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return None
    try:
        nobody = pwd.getpwnam("nobody")
    except KeyError:
        return _NOBODY
    return nobody.pw_uid, nobody.pw_gid
