"""Chooses ports on the loopback address."""

import secrets
import socket
from collections.abc import Collection

from stepmeter.core.errors import ConfigurationError

HOST = "127.0.0.1"

# Below the ports the kernel gives to outgoing connections, which could take a stopped server's port.
_CANDIDATES = range(15_000, 32_000)
_MAX_TRIES = 200


def choose_port(preferred: int = 0, *, avoid: Collection[int] = ()) -> int:
    """`preferred` if it is free, else any free port. Another process may still take it first."""
    if not 0 <= preferred <= 65_535:
        raise ConfigurationError(f"{preferred} is not a port. Give 1 to 65535, or 0 for any free one.")
    port = preferred
    for _ in range(_MAX_TRIES):
        if port and port not in avoid and _is_free(port):
            return port
        # Not `random`: test runners seed it alike in every process.
        port = secrets.choice(_CANDIDATES)
    raise ConfigurationError(f"No port could be opened on {HOST}. Check that the loopback interface is up.")


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((HOST, port)) == 0


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        # As the servers do, so that connections lingering from the last run do not count.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    # On macOS that bind succeeds beside a server listening on every address.
    return not is_listening(port)
