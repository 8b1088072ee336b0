from datetime import timedelta

from temporalio import workflow

with workflow.unsafe.imports_passed_through():
    from benchmarks.workers.job import WORKFLOW, Job, perform


@workflow.defn(name=WORKFLOW)
class Unmetered:
    @workflow.run
    async def run(self, job: Job) -> int:
        start = workflow.start_local_activity if job["local"] else workflow.start_activity

        async def ask(prompt: str) -> str:
            return str(await start("ask", prompt, start_to_close_timeout=timedelta(minutes=10)))

        return await perform(job, ask)
