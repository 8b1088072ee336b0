from typing import cast

from temporalio import workflow

# Passed through, or the sandbox would build the agent again for each run.
with workflow.unsafe.imports_passed_through():
    from pydantic_ai.durable_exec.temporal import PydanticAIWorkflow

    from benchmarks.workers.agent import agent
    from benchmarks.workers.job import WORKFLOW, Job, perform
    from stepmeter import bill_to


@workflow.defn(name=WORKFLOW)
class WithAgent(PydanticAIWorkflow):
    __pydantic_ai_agents__ = (agent,)

    @workflow.run
    async def run(self, job: dict[str, object]) -> int:
        async def ask(prompt: str) -> str:
            return (await agent.run(prompt)).output

        # Pydantic cannot read a `typing.TypedDict` before Python 3.12.
        with bill_to(str(job["organization_id"]), user_id="ada"):
            return await perform(cast(Job, job), ask)
