"""Runs `examples/typescript` beside a Python worker. `make example-typescript` builds it first."""

import asyncio
import os
from pathlib import Path

import pytest

from stepmeter.worker import own_worker

MAIN = Path(__file__).parents[2] / "examples/typescript/build/main.js"


@pytest.mark.stepmeter(task_queue="stepmeter", plans={"free": {"credits": 2}})
async def test_a_typescript_workflow_is_charged_until_it_is_refused(
    meter, metered_client, stepmeter_temporal, stand_in
):
    stand_in.script('{"category": "billing"}', "We have refunded the second payment.")
    env = os.environ | {"TEMPORAL_ADDRESS": stepmeter_temporal.address}

    async with own_worker(metered_client, meter):
        node = await asyncio.create_subprocess_exec("node", MAIN, env=env, stdout=asyncio.subprocess.PIPE)
        printed = (await node.communicate())[0].decode()

    print(f"\n{printed}")
    assert (node.returncode, printed.splitlines()) == (
        0,
        [
            "[billing] We have refunded the second payment. (2 credits)",
            "Refused: acme has used 2 of 2 credits.",
        ],
    )
    assert (len(stand_in.requests), (await meter.quota("acme").status()).used) == (2, 2)
    answered, _refused = sorted(
        [run async for run in metered_client.list_workflows('WorkflowType = "answerTicket"')],
        key=lambda run: run.start_time,
    )
    assert (await meter.usage.refund("acme", workflow_id=answered.id)).credits == 2
