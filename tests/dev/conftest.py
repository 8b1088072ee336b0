import socket
from collections.abc import Iterator

import pytest

from stepmeter.dev.ports import HOST


@pytest.fixture
def taken_port() -> Iterator[int]:
    with socket.create_server((HOST, 0)) as listener:
        yield listener.getsockname()[1]


@pytest.fixture
def lose_race(monkeypatch, taken_port):
    """Makes a module's nth choice of port one that someone binds before the server can."""

    def arrange(module, nth: int = 0) -> None:
        choose, choices = module.choose_port, iter(range(1000))
        monkeypatch.setattr(
            module, "choose_port", lambda *a, **k: taken_port if next(choices) == nth else choose(*a, **k)
        )

    return arrange
