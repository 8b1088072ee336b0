"""PostgreSQL and Temporal together, with the secrets and the environment that go with them."""

import json
import os
import secrets
import shlex
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from stepmeter.core.encryption import generate_key
from stepmeter.core.errors import ConfigurationError
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import FAST_DYNAMIC_CONFIG, LocalTemporal

_MARK = b"# The data of `stepmeter dev`.\n*\n"


@dataclass(frozen=True)
class Stack:
    temporal: LocalTemporal
    env: dict[str, str] = field(repr=False)
    """The variables that point a worker or a command here."""

    def exports(self) -> list[str]:
        return [f"export {name}={shlex.quote(value)}" for name, value in self.env.items()]


@contextmanager
def local_stack(
    data_dir: Path | None = None,
    more_env: dict[str, str] | None = None,
    *,
    postgres_port: int = 0,
    temporal_port: int = 0,
    ui_port: int = 0,
    meanwhile: Callable[[], object] = lambda: None,
) -> Iterator[Stack]:
    """Starts both servers at once, and calls `meanwhile` as they start. The ports are preferences.

    With `data_dir` the data and the secrets are kept there, beside a file `env` for a shell to source.
    """
    if data_dir:
        _claim(data_dir)
    postgres = LocalPostgres(data_dir and data_dir / "postgres", port=postgres_port, durable=bool(data_dir))
    temporal = LocalTemporal(
        data_dir and data_dir / "temporal",
        port=temporal_port,
        ui_port=ui_port,
        dynamic_config=FAST_DYNAMIC_CONFIG,
    )
    with ExitStack() as servers:
        servers.push(postgres)
        servers.push(temporal)
        with ThreadPoolExecutor() as threads:
            starts = (threads.submit(postgres.start), threads.submit(temporal.start))
            meanwhile()
            for start in starts:
                start.result()
        # The servers' locks are held by now, so nothing else writes in the folder.
        env = {
            "STEPMETER_DATABASE_URL": postgres.url,
            **(_kept_secrets(data_dir / "secrets.json") if data_dir else _new_secrets()),
            "STEPMETER_TEMPORAL_UI_URL": str(temporal.ui_url),
            "TEMPORAL_ADDRESS": temporal.address,
            # These two override whatever the user has set for Temporal Cloud.
            "TEMPORAL_NAMESPACE": "default",
            "TEMPORAL_TLS": "false",
        }
        stack = Stack(temporal, env | (more_env or {}))
        if data_dir:
            _write_private(data_dir / "env", "\n".join(stack.exports()) + "\n")
        yield stack


def _claim(data_dir: Path) -> None:
    """Takes only a folder that is new, empty or ours, so that no file of the user's is overwritten."""
    mark = data_dir / ".gitignore"
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        if not {path.name for path in data_dir.iterdir()} - {"lost+found", ".DS_Store"}:
            mark.write_bytes(_MARK)
        if not (mark.is_file() and mark.read_bytes() == _MARK):
            raise ConfigurationError(f"{data_dir} holds other files. Keep the data in a new or empty folder.")
    except OSError as error:
        raise ConfigurationError(
            f"Data cannot be kept in {data_dir}: {error.strerror}. Choose a folder you can write to."
        ) from None


def _new_secrets() -> dict[str, str]:
    return {"STEPMETER_ENCRYPTION_KEYS": generate_key(), "STEPMETER_API_TOKEN": secrets.token_hex(32)}


def _kept_secrets(path: Path) -> dict[str, str]:
    new = _new_secrets()
    if not path.exists():
        _write_private(path, json.dumps(new, indent=2))
    try:
        kept = json.loads(path.read_bytes())
        return {name: str(kept[name]) for name in new}
    except (OSError, ValueError, KeyError, TypeError):
        raise ConfigurationError(
            f"{path} cannot be read. Restore it, or delete it and save customers' keys again."
        ) from None


def _write_private(path: Path, text: str) -> None:
    draft = path.with_suffix(".new")
    with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
    draft.replace(path)
