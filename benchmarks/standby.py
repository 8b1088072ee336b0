"""A synchronous standby whose acknowledgements come late, as from another data centre."""

import asyncio
import shutil
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from benchmarks.books import Books
from benchmarks.relay import CountingRelay
from stepmeter.dev.postgres import LocalPostgres


@asynccontextmanager
async def slow_standby(primary: LocalPostgres, books: Books) -> AsyncIterator[CountingRelay]:
    """Yields the relay between the two, whose `delay_seconds` can be set."""
    async with CountingRelay(primary.port) as relay:
        with tempfile.TemporaryDirectory() as name:
            folder, url = Path(name), primary.url.replace(f":{primary.port}/", f":{relay.port}/")
            backup = [
                primary.bin_dir / "pg_basebackup",
                "-R",
                "-c",
                "fast",
                "-d",
                url,
                "-D",
                folder / "cluster",
            ]
            await asyncio.to_thread(subprocess.run, backup, check=True, capture_output=True)
            _hand_over(folder, Path(books.connection.execute("SHOW data_directory").fetchall()[0][0]))
            standby = await asyncio.to_thread(LocalPostgres(folder, bin_dir=primary.bin_dir).start)
            try:
                await _wait_for("'*'", books)
                yield relay
            finally:
                await _wait_for("''", books)
                await asyncio.to_thread(standby.stop)


def _hand_over(folder: Path, primarys: Path) -> None:
    (folder / "password").write_text("unused")
    owner = primarys.stat()
    for path in (folder, *folder.rglob("*")):
        shutil.chown(path, owner.st_uid, owner.st_gid)


async def _wait_for(standbys: str, books: Books) -> None:
    books.connection.execute(f"ALTER SYSTEM SET synchronous_standby_names = {standbys}".encode())
    books.connection.execute("SELECT pg_reload_conf()")
    in_step = "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'"
    async with asyncio.timeout(60):
        while bool(books.connection.execute(in_step).rowcount) != (standbys != "''"):
            await asyncio.sleep(0.05)


async def flush_seconds(books: Books) -> float:
    """What one small commit takes, with nothing else running."""

    def commits() -> float:
        books.connection.execute("CREATE TABLE IF NOT EXISTS flushes ()")
        began = time.perf_counter()
        for _ in range(100):
            books.connection.execute("INSERT INTO flushes DEFAULT VALUES")
        return (time.perf_counter() - began) / 100

    return await asyncio.to_thread(commits)
