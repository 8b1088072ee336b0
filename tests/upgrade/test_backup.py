"""Follows the manual's commands for a backup and its restore."""

import os
import re
import subprocess
import uuid
from pathlib import Path

from stepmeter import Settings, Stepmeter
from stepmeter.core.encryption import generate_key
from tests.books import spend

PAGE = (Path(__file__).parents[2] / "docs/how-to/backups.md").read_text()


async def test_a_dump_restores_to_the_same_books_and_goes_on_counting(
    meter, stepmeter_env, stepmeter_postgres, database_admin, tmp_path
):
    def run(program, url):
        [command] = re.findall(rf"^ *({program} .*)", PAGE, re.MULTILINE)
        path = f"{stepmeter_postgres.bin_dir}{os.pathsep}{os.defpath}"
        env = {"PATH": path, "STEPMETER_DATABASE_URL": url}
        subprocess.run(command, shell=True, check=True, cwd=tmp_path, env=env)

    await spend(meter, 30)
    await meter.quota("acme").grant(50)
    await meter.credentials("acme").set_key("anthropic", "sk-ant-" + "k" * 30, check=False)
    at_the_backup = await meter.quota("acme").status()
    run("pg_dump", stepmeter_env["STEPMETER_DATABASE_URL"])
    await spend(meter, 15)
    database_admin.execute(f"CREATE DATABASE {(name := f'restored_{uuid.uuid4().hex}')}")

    run("pg_restore", url := stepmeter_postgres.url_for(name))

    # The encryption key has been replaced since the backup.
    keys = f"{generate_key()},{stepmeter_env['STEPMETER_ENCRYPTION_KEYS']}"
    env = stepmeter_env | {"STEPMETER_DATABASE_URL": url, "STEPMETER_ENCRYPTION_KEYS": keys}
    async with Stepmeter(Settings.load(env=env)) as restored:
        await restored.migrate()
        rotation = await restored.rotate_encryption()
        assert (rotation.rotated_keys, rotation.unreadable_keys) == (1, 0)
        assert await restored.quota("acme").status() == at_the_backup
        await spend(restored, 80)  # The last 70 of the free plan's 100, and 10 of the grant.
        assert ((await restored.quota("acme").status()).remaining, await restored.audit()) == (40, [])
