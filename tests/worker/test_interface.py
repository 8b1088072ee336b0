"""The package as an importer and a type checker see it."""

import subprocess
import sys

import stepmeter

TYPED = """
from typing import assert_type
from pydantic import BaseModel
from temporalio.client import Client
from stepmeter import Stepmeter, Tool, embed_step, invoke, llm_step, metered

class Verdict(BaseModel):
    category: str

@metered(credits=2, quantity=lambda subject: len(subject))
async def paint(subject: str) -> bytes: return b""

async def use(client: Client) -> None:
    assert_type((await llm_step("", model="a:b")).output, None)
    assert_type((await llm_step("", model="a:b", output=Verdict, max_tokens=5)).output, Verdict)
    assert_type((await llm_step("", output=Verdict, tools=[Tool("t")])).output, Verdict | None)
    assert_type((await invoke(client, "", output=Verdict, organization_id="acme")).output, Verdict)
    assert_type((await embed_step([""], model="a:b")).vectors, list[list[float]])
    assert_type((await Stepmeter().quota("acme").status()).remaining, int | None)
    assert_type(await paint(""), bytes)
    await llm_step("", max_tokens="many")  # type: ignore[call-overload]
    await llm_step("", top_k=1)  # type: ignore[call-overload]
"""
# Reading these libraries' types would take most of a minute, and the program above uses none of them.
MYPY_CONFIG = """
[mypy]
strict = True
follow_imports = silent

[mypy-openai.*,anthropic.*,stripe.*,sqlalchemy.*,alembic.*,psycopg.*,fastapi.*,starlette.*,rich.*,httpx2.*]
follow_imports = skip

[mypy-temporalio.api.*,temporalio.bridge.*,opentelemetry.*,cryptography.*,genai_prices.*,google.*]
follow_imports = skip
follow_imports_for_stubs = True
"""


def test_the_public_functions_are_typed(tmp_path):
    (program := tmp_path / "program.py").write_text(TYPED)
    (config := tmp_path / "mypy.ini").write_text(MYPY_CONFIG)
    command = [sys.executable, "-m", "mypy", f"--config-file={config}", "--cache-dir=/dev/null", program]

    checked = subprocess.run(command, capture_output=True, text=True)

    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_importing_it_loads_no_sdk_or_database_library():
    script = "import sys, stepmeter; print(*sys.modules)"

    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout

    heavy = {"openai", "anthropic", "sqlalchemy", "psycopg", "stripe", "fastapi", "genai_prices"}
    assert ("stepmeter" in loaded.split(), heavy & set(loaded.split())) == (True, set())


def test_every_exported_name_exists():
    assert [name for name in stepmeter.__all__ if not hasattr(stepmeter, name)] == []
