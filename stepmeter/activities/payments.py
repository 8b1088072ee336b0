"""The activities of a payment. Their results are written for a reader of the Temporal UI."""

from temporalio import activity
from temporalio.common import RawValue

from stepmeter.activities.context import WorkerContext, heartbeating
from stepmeter.billing.selling import collection
from stepmeter.core import wire
from stepmeter.ledger import alerts
from stepmeter.workflows.payments import CONFIRM_PAYMENT, PREPARE_PAYMENT


class PaymentActivities:
    def __init__(self, context: WorkerContext) -> None:
        self._context = context

    @activity.defn(name=PREPARE_PAYMENT)
    async def prepare(self, key: RawValue) -> RawValue:
        with heartbeating():
            return wire.pack(await collection.prepare(self._context.store, wire.unpack(key)))

    @activity.defn(name=CONFIRM_PAYMENT)
    async def confirm(self, key: RawValue) -> RawValue:
        with heartbeating():
            report = await collection.confirm(self._context.store, wire.unpack(key))
            if report.get("problem"):
                await alerts.dispatch(self._context.store, self._context.client)
        return wire.pack(report)
