"""While a company observes, a `@metered` activity that nobody pays for runs as it did before."""

from datetime import timedelta

from temporalio import activity, workflow
from temporalio.worker import Replayer

from stepmeter import StepmeterPlugin, bill_to, metered, report_usage
from tests.observing.conftest import used


@metered(model="app:sketch")
@activity.defn
async def sketch_for_anyone() -> str:
    report_usage(quantity=2)
    return "drawn"


@workflow.defn(sandboxed=False)
class Sketches:
    @workflow.run
    async def run(self, is_local: bool) -> list[str]:
        execute = workflow.execute_local_activity if is_local else workflow.execute_activity

        async def sketch() -> str:
            return await execute(sketch_for_anyone, start_to_close_timeout=timedelta(minutes=1))

        unpaid = [await sketch(), await sketch()]
        with bill_to("acme"):
            return [*unpaid, await sketch()]


async def test_it_runs_uncounted_with_one_warning_and_replays_after_the_switch(
    serve, meter, switched, caplog
):
    runner = await serve(Sketches, activities=[sketch_for_anyone])
    replayer = Replayer(workflows=[Sketches], plugins=[StepmeterPlugin(switched())])

    for is_local in (False, True):
        handle = await runner.start(Sketches, is_local)
        assert await handle.result() == ["drawn"] * 3
        await replayer.replay_workflow(await handle.fetch_history())

    assert await used(meter) == 2 * 2
    assert caplog.text.count('"sketch_for_anyone" is not counted') == 1
