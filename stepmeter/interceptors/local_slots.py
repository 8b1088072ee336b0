"""Counts a worker's free slots for local activities, so that a run's commit never has to wait for one."""

from dataclasses import dataclass
from typing import Any, Self

from temporalio import activity, worker

from stepmeter.core import patches

_DEFAULT_SLOTS = 100


@dataclass
class LocalSlots:
    free: int

    @classmethod
    def of(cls, config: worker.WorkerConfig) -> Self:
        if (tuner := config.get("tuner")) is None:
            return cls(config.get("max_concurrent_local_activities") or _DEFAULT_SLOTS)
        # Only the first slot is sure where their number varies.
        return cls(getattr(getattr(tuner, patches.LOCAL_SLOTS.name)(), "num_slots", 1))


@dataclass
class TakesSlot(worker.ActivityInboundInterceptor):
    next: worker.ActivityInboundInterceptor
    slots: LocalSlots

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        taken = activity.info().is_local
        self.slots.free -= taken
        try:
            return await self.next.execute_activity(input)
        finally:
            self.slots.free += taken
