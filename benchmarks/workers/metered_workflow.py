from temporalio import workflow

from stepmeter import bill_to, llm_step

with workflow.unsafe.imports_passed_through():
    from benchmarks.workers.job import MODEL, WORKFLOW, Job, perform


@workflow.defn(name=WORKFLOW)
class Metered:
    @workflow.run
    async def run(self, job: Job) -> int:
        async def ask(prompt: str) -> str:
            return (await llm_step(prompt, model=f"openai:{MODEL}", local=job["local"])).text

        with bill_to(job["organization_id"], user_id="ada"):
            return await perform(job, ask)
