"""The last release's source, out of this repository's history."""

import subprocess
from pathlib import Path

PREVIOUS = "a757870"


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
