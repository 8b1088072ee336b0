"""The script that installs one conda package with what it needs. Usage: installer.py SPEC FOLDER

It is a process of its own because py-rattler often crashes the interpreter at exit.
"""

import asyncio
import os
import re
import shutil
import signal
import sys
from pathlib import Path

PROGRESS = "  downloaded "
STALL_SECONDS = 90


async def install(spec: str, prefix: Path) -> None:
    import rattler
    from rattler.install import InstallerReporter

    # Conda's own variable for a mirror.
    mirror = os.environ.get("CONDA_CHANNEL_ALIAS", "").strip().rstrip("/")
    downloads = prefix / "downloads"
    signal.alarm(STALL_SECONDS)
    records = await rattler.solve(
        [f"{mirror}/conda-forge" if mirror else "conda-forge"],
        [spec],
        gateway=rattler.Gateway(downloads / "index"),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    size = sum(record.size or 0 for record in records) or 1
    received: dict[int, int] = {}

    class Progress(InstallerReporter):
        quarters = 0

        def on_populate_cache_start(self, operation: int, package_name: str) -> int:
            return operation

        def on_download_start(self, cache_entry: int) -> int:
            return cache_entry

        def on_download_progress(self, download_idx: int, progress: int, total: int | None) -> None:
            signal.alarm(STALL_SECONDS)
            received[download_idx] = progress
            if (quarters := min(4, 4 * sum(received.values()) // size)) > self.quarters:
                self.quarters = quarters
                print(f"{PROGRESS}{25 * quarters}% of {size / 1e6:.0f} MB", flush=True)

        def on_link_complete(self, index: int) -> None:
            signal.alarm(STALL_SECONDS)

    progress = Progress()  # type: ignore[abstract]  # The methods left out do nothing, as rattler intends.
    await rattler.install(records, prefix, cache_dir=downloads / "packages", reporter=progress)
    shutil.rmtree(downloads)


if __name__ == "__main__":
    try:
        asyncio.run(install(sys.argv[1], Path(sys.argv[2])))
    except Exception as error:
        # A mirror's address can hold a password or a token.
        print(re.sub(r"(?<=://)[^/\s]*@|(?<=/t/)[^/\s]+", "", str(error)), flush=True)
        os._exit(1)
    os._exit(0)
