"""The plugin's interceptors on a worker, in their order."""

from temporalio import worker
from temporalio.converter import DataConverter

from stepmeter.activities.context import WorkerContext
from stepmeter.activities.conversations import Conversations
from stepmeter.activities.requests import Requests
from stepmeter.interceptors.attribution import ActivityPayer, NexusPayer
from stepmeter.interceptors.local_slots import LocalSlots, TakesSlot
from stepmeter.interceptors.run import RunInterceptor
from stepmeter.interceptors.steps import StepInterceptor


class Metering(worker.Interceptor):
    def __init__(
        self, converter: DataConverter, local_slots: LocalSlots, context: WorkerContext | None = None
    ) -> None:
        """A replayer has no `context`."""
        self.context, self._local_slots = context, local_slots
        if context:
            client, incidents = context.client, context.ledger.guard.incidents
            self._requests = Requests(context.store.settings, client, Conversations(client), incidents)
        self._has_storage = converter.external_storage is not None

    def intercept_activity(
        self, next: worker.ActivityInboundInterceptor
    ) -> worker.ActivityInboundInterceptor:
        context = self.context
        assert context is not None
        steps = StepInterceptor(next, context.ledger, self._requests, context.is_searchable)
        return TakesSlot(ActivityPayer(steps, context.client), self._local_slots)

    def intercept_nexus_operation(
        self, next: worker.NexusOperationInboundInterceptor
    ) -> worker.NexusOperationInboundInterceptor:
        return NexusPayer(next)

    def workflow_interceptor_class(
        self, input: worker.WorkflowInterceptorClassInput
    ) -> type[worker.WorkflowInboundInterceptor]:
        of_worker = {
            "has_external_storage": self._has_storage,
            "local_slots": self._local_slots,
            "incidents": self.context and self.context.ledger.guard.incidents,
        }
        return type("Run", (RunInterceptor,), of_worker)
