"""Every release, and its files out of this repository's history."""

import subprocess
from dataclasses import dataclass
from pathlib import Path


class Unavailable(Exception):
    pass


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    revision: str
    """The revision of the database's schema that it needs."""

    def unpack(self, folder: Path, part: str = "stepmeter") -> Path:
        """Copies one of the release's folders out of git, and returns the new root that holds it."""
        root = folder / self.commit
        try:
            archive = subprocess.run(
                ["git", "archive", self.commit, part],
                cwd=Path(__file__).parents[1],
                capture_output=True,
                check=True,
            )
            root.mkdir()
            subprocess.run(["tar", "-x"], cwd=root, input=archive.stdout, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            reason = getattr(error, "stderr", b"").decode().strip() or error
            raise Unavailable(
                f"It needs git, tar and a clone that has commit {self.commit} ({reason})."
            ) from None
        return root


RELEASES = (Release("0.1.0", "a757870", "0002"), Release("0.2.0", "faf57f9", "0003"))
"""Oldest first. The data and histories of each must open, and the last one's workers must run beside ours."""
