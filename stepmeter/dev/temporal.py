"""A Temporal development server on this machine, with its web UI."""

import http.client
import json
import os
import re
import signal
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

from stepmeter.core.errors import ConfigurationError
from stepmeter.dev import conda
from stepmeter.dev.folder import DataFolder
from stepmeter.dev.ports import HOST, choose_port, is_listening
from stepmeter.dev.process import LocalServer, ServerProcess

FAST_DYNAMIC_CONFIG: Mapping[str, object] = {
    "history.transferProcessorMaxPollRPS": 1000,
    "system.enableActivityEagerExecution": True,
}

_PINNED_CLI = "1.7.0"
# The pinned CLI's. The server's version is what counts, because conda-forge's CLI calls itself 0.0.0-DEV.
_OLDEST_SERVER = (1, 31)
_NO_NEWS = "--ui-disable-news-fetch"
_SEARCH_ATTRIBUTE = "StepmeterOrganization"
# The port opens before the services behind it work, so each is asked: visibility, matching and history.
_PROBES = (
    ("workflow-count?query=" + quote(f'{_SEARCH_ATTRIBUTE}="probe"'), None),
    ("task-queues/stepmeter-probe", None),
    ("workflows/stepmeter-probe", b"workflow not found"),
)


class LocalTemporal(LocalServer):
    """Temporal on 127.0.0.1 with the namespace `default`, ended with this process at the latest.

    With `data_dir` the workflows are kept in a SQLite file there; without, they are lost at `stop()`.
    `port` and `ui_port` are preferences.
    """

    def __init__(
        self,
        data_dir: Path | None = None,
        *,
        port: int = 0,
        ui_port: int = 0,
        ui: bool = True,
        dynamic_config: Mapping[str, object] | None = None,
    ) -> None:
        self.binary = _find_binary()
        self.port = port
        self.ui_port = ui_port
        self._ui = ui
        self._dynamic_config = dict(dynamic_config or {})
        self._folder = DataFolder(data_dir, "Temporal")
        self._http_port = self.metrics_port = 0

    @property
    def address(self) -> str:
        """What `Client.connect` takes."""
        self._require_ports()
        return f"{HOST}:{self.port}"

    @property
    def ui_url(self) -> str | None:
        """None if the UI is off."""
        self._require_ports()
        return f"http://{HOST}:{self.ui_port}" if self._ui else None

    def stop(self, kill: bool = False) -> None:
        """`kill` is a crash: the server gets no chance to finish what it is doing."""
        self._stop(signal.SIGKILL if kill else None)

    def _require_ports(self) -> None:
        if not self._http_port:
            raise ConfigurationError("Temporal has no address yet. Call start() first.")

    def _launch(self, lock: int) -> ServerProcess:
        self.port = choose_port(self.port)
        options = [f"--ip={HOST}", f"--port={self.port}", f"--search-attribute={_SEARCH_ATTRIBUTE}=Keyword"]
        if self._ui:
            self.ui_port = choose_port(self.ui_port, avoid=[self.port])
            options.append(f"--ui-port={self.ui_port}")
            if _NO_NEWS in conda.output_of(self.binary, "server", "start-dev", "--help"):
                options.append(_NO_NEWS)
        else:
            options.append("--headless")
        # Never a preferred port, so that the probes cannot be answered by a server that won the race for one.
        self._http_port = choose_port(avoid=[self.port, self.ui_port])
        options.append(f"--http-port={self._http_port}")
        self.metrics_port = choose_port(avoid=[self.port, self.ui_port, self._http_port])
        options.append(f"--metrics-port={self.metrics_port}")
        if not self._folder.temporary:
            options.append(f"--db-filename={self._folder.path / 'temporal.db'}")
        for name, value in self._dynamic_config.items():
            options.append(f"--dynamic-config-value={name}={json.dumps(value)}")
        # The user's own settings may point at Temporal Cloud.
        options += ["--disable-config-file", "--disable-config-env"]
        env = {name: value for name, value in os.environ.items() if not name.startswith("TEMPORAL_")}
        return ServerProcess(
            [self.binary, "server", "start-dev", *options],
            folder=self._folder,
            lock=lock,
            env={**env, "TEMPORAL_VERSION_CHECK_DISABLED": "true"},
            stop_signal=signal.SIGKILL if self._folder.temporary else signal.SIGTERM,
        )

    def _is_ready(self) -> bool:
        return all(self._answers(*probe) for probe in _PROBES) and (
            not self._ui or is_listening(self.ui_port)
        )

    def _answers(self, path: str, missing: bytes | None) -> bool:
        try:
            with closing(http.client.HTTPConnection(HOST, self._http_port, timeout=2)) as connection:
                connection.request("GET", f"/api/v1/namespaces/default/{path}")
                with connection.getresponse() as response:
                    return missing in response.read() if missing else response.status == 200
        except (OSError, http.client.HTTPException):
            return False


def _find_binary() -> Path:
    for folder in conda.path_folders():
        said = re.search(r"Server (\d+)\.(\d+)", conda.output_of(folder / "temporal", "--version"))
        if said and (int(said[1]), int(said[2])) >= _OLDEST_SERVER:
            return folder / "temporal"
    otherwise = f"put the Temporal CLI, {_PINNED_CLI} or newer, on PATH"
    return conda.install("temporalio-cli", _PINNED_CLI, "temporal", otherwise=otherwise)
