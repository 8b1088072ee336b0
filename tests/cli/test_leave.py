"""`stepmeter leave`."""

import pytest
from temporalio.client import Schedule, ScheduleActionStartWorkflow, ScheduleSpec, WorkflowExecutionStatus
from temporalio.service import RPCError

from stepmeter.accounts.presence import confirm, present
from tests.runner import until


async def test_leaving_ends_our_schedules_and_workflows_and_no_others(cli, meter, metered_client):
    client, queue = metered_client, meter.settings.task_queue
    async with present(meter._store, client):
        assert "Stop them first" in await cli.error("leave", "--yes")
    await confirm(meter._store, client)  # It leaves the lease behind, as a killed worker does.
    names = [f"{queue}-{name}" for name in ("sweep", "billing-retry", "reconcile", "lease")]
    for name in names[:3]:
        action = ScheduleActionStartWorkflow("stepmeter.sweep", id=name, task_queue=queue)
        await client.create_schedule(name, Schedule(action, ScheduleSpec()))
    places = [
        ("stepmeter.sweep", queue),
        ("stepmeter.payment", queue),
        ("Theirs", queue),
        ("stepmeter.payment", "b"),
    ]
    runs = [
        await client.start_workflow(kind, id=f"{queue}-run-{number}", task_queue=on)
        for number, (kind, on) in enumerate(places)
    ]

    async def are_listed():
        return (await client.count_workflows(f'WorkflowId STARTS_WITH "{queue}-run"')).count == 4

    async def running():
        return [(await run.describe()).status == WorkflowExecutionStatus.RUNNING for run in runs]

    await until(are_listed)
    assert "1 workflow with work to finish" in await cli.error("leave", "--yes")
    assert await running() == [True] * 4

    assert sorted((await cli.json("leave", "--yes", "--terminate"))["workflows"]) == [
        run.id for run in runs[:2]
    ]
    assert await running() == [False, False, True, True]
    for name in names:
        with pytest.raises(RPCError, match=r"not found|completed"):
            await client.get_schedule_handle(name).describe()
    assert await cli.json("leave", "--yes", "--terminate") == {"schedules": [], "workflows": []}
