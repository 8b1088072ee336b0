"""`stepmeter dev --stand-in`."""

import shlex
import signal
from datetime import date
from typing import Literal

from pydantic import BaseModel
from temporalio.client import Client

from stepmeter import Settings, Stepmeter, invoke
from stepmeter.workbench.stand_in import answer


class Verdict(BaseModel):
    category: Literal["billing", "bug"]
    due: date
    score: int
    parent: str | None
    tags: list[str]


async def test_dev_answers_a_step_without_any_key(spawn, tmp_path):
    dev = spawn("dev", "--stand-in", *(f"--{name}port=0" for name in ("", "temporal-", "ui-", "postgres-")))
    await dev.says("ANTHROPIC_API_KEY")
    lines = (tmp_path / ".stepmeter" / "env").read_text().splitlines()
    env = dict(shlex.split(line)[1].split("=", 1) for line in lines)
    assert env["OPENAI_BASE_URL"].startswith("http://127.0.0.1:")
    client = await Client.connect(env["TEMPORAL_ADDRESS"])
    result = await invoke(client, "Hi", model="openai:gpt-6-luna", organization_id="acme")
    async with Stepmeter(Settings.load(env=env)) as meter:
        assert (result.text, (await meter.quota("acme").status()).used) == ("This is a stand-in answer.", 1)
    dev.signal(signal.SIGTERM)
    assert await dev.status() == 0


async def test_its_answer_fits_an_output_schema(runner, stand_in):
    stand_in.responder = answer
    for model in ("openai:gpt-6-luna", "anthropic:claude-haiku-5-5"):
        result = await invoke(runner.client, "Hi", model=model, output=Verdict, organization_id="acme")
        assert (result.output.category, result.output.tags) == ("billing", [])
