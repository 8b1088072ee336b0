"""What a worker needs after a company has left: old runs keep their history's shape, and nothing is charged.

A run that began under Stepmeter may have commands of Stepmeter's in its history, so it keeps the workflow
interceptor for as long as it lives. The activities that this asks for are answered without a database.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from temporalio import activity, worker
from temporalio.client import Client
from temporalio.common import RawValue

from stepmeter.activities.headers import read_header
from stepmeter.core import wire
from stepmeter.core.errors import ConfigurationError
from stepmeter.integrations.reported import OwnWork
from stepmeter.interceptors.metering import Metering
from stepmeter.workflows.blocks import Block


@dataclass(eq=False, kw_only=True)
class Leaving(Metering):
    left_at: datetime
    client: Client | None
    """A replayer has none."""

    def intercept_activity(
        self, next: worker.ActivityInboundInterceptor
    ) -> worker.ActivityInboundInterceptor:
        assert self.client is not None
        return _UnmeteredActivity(next, self.client)

    def workflow_interceptor_class(
        self, input: worker.WorkflowInterceptorClassInput
    ) -> type[worker.WorkflowInboundInterceptor]:
        of_old_runs, left_at = super().workflow_interceptor_class(input), self.left_at

        class ForOldRuns(worker.WorkflowInboundInterceptor):
            def init(self, outbound: worker.WorkflowOutboundInterceptor) -> None:
                if outbound.info().workflow_start_time < left_at:
                    self.next = of_old_runs(self.next)
                super().init(outbound)

        return ForOldRuns


@dataclass
class _UnmeteredActivity(worker.ActivityInboundInterceptor):
    next: worker.ActivityInboundInterceptor
    client: Client

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        # The payer still travels, because an old run that this activity signals may insist on one.
        payer = await read_header(input, wire.PAYER_HEADER, self.client)
        with Block(payer, is_root=True), OwnWork():
            return await self.next.execute_activity(input)


def _does_nothing(name: str) -> Callable[..., Any]:
    @activity.defn(name=name)
    async def answer(given: RawValue | None = None) -> RawValue:
        return wire.pack(None)

    return answer


def _refuses(name: str) -> Callable[..., Any]:
    @activity.defn(name=name)
    async def refuse(given: RawValue) -> None:
        raise ConfigurationError(
            f"This worker has `LeavingPlugin`, so it cannot run `{name}`, which needs Stepmeter's database. "
            "Call the provider from an activity of your own."
        )

    return refuse


ACTIVITIES = [
    *map(_does_nothing, (wire.COMMIT, wire.RECORD, wire.KEPT_ANSWER, wire.WAIT, wire.WAIT_FOR_TURN)),
    *map(_refuses, (wire.LLM, wire.EMBED, wire.READ_ANSWER)),
]
