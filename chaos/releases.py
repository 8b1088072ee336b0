"""Every release, and its source out of this repository's history."""

import subprocess
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    revision: str
    """The revision of the database's schema that it needs."""


RELEASES = (Release("0.1.0", "a757870", "0002"), Release("0.2.0", "faf57f9", "0003"))
PREVIOUS = RELEASES[0].commit


class Unavailable(Exception):
    pass


def unpack_previous(folder: Path) -> Path:
    """Returns a new folder, from which that release's `stepmeter` can be imported."""
    source = folder / PREVIOUS
    try:
        archive = subprocess.run(
            ["git", "archive", PREVIOUS, "stepmeter"],
            cwd=Path(__file__).parents[1],
            capture_output=True,
            check=True,
        )
        source.mkdir()
        subprocess.run(["tar", "-x"], cwd=source, input=archive.stdout, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = getattr(error, "stderr", b"").decode().strip() or error
        raise Unavailable(f"It needs git, tar and a clone that has commit {PREVIOUS} ({reason}).") from None
    return source
