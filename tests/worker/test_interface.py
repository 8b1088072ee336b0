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

@metered(credits=2)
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


def test_the_public_functions_are_typed(tmp_path):
    (program := tmp_path / "program.py").write_text(TYPED)

    checked = subprocess.run([sys.executable, "-m", "mypy", program], capture_output=True, text=True)

    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_importing_it_loads_no_sdk_or_database_library():
    script = "import sys, stepmeter; print(*sys.modules)"

    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout

    heavy = {"openai", "anthropic", "sqlalchemy", "psycopg", "stripe", "fastapi", "genai_prices"}
    assert ("stepmeter" in loaded.split(), heavy & set(loaded.split())) == (True, set())


def test_every_exported_name_exists():
    assert [name for name in stepmeter.__all__ if not hasattr(stepmeter, name)] == []
