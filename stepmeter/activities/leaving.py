"""Takes what Stepmeter has made out of Temporal, for a company that stops using it."""

from dataclasses import dataclass

from temporalio.client import Client

from stepmeter.accounts import lease
from stepmeter.accounts.store import Store
from stepmeter.activities.schedules import RETIRED
from stepmeter.core import wire
from stepmeter.core.errors import ConfigurationError, InvalidRequest
from stepmeter.core.isolation import unless_missing
from stepmeter.core.text import count, quoted
from stepmeter.db import processes
from stepmeter.workflows.billing import RECONCILE, RETRY

_SCHEDULED = (wire.SWEEP, RETRY, RECONCILE)
_MOST_NAMED = 10


@dataclass(frozen=True)
class Removed:
    schedules: list[str]
    workflows: list[str]


async def leave(store: Store, client: Client, *, terminate: bool) -> Removed:
    """Deletes the schedules and ends their runs. Other runs have work to finish, and need `terminate`."""
    queue = store.settings.task_queue
    await _check_all_have_stopped(store, client)
    removed = Removed([], [])
    # The schedules go first, so that none starts a run after the runs have been listed.
    for name in (*RETIRED, "reconcile", "lease"):
        with unless_missing():
            await client.get_schedule_handle(f"{queue}-{name}").delete()
            removed.schedules.append(f"{queue}-{name}")
    running = client.list_workflows('ExecutionStatus = "Running" AND WorkflowType STARTS_WITH "stepmeter."')
    runs = [run async for run in running if run.task_queue == queue]
    unfinished = [run.id for run in runs if run.workflow_type not in _SCHEDULED]
    if unfinished and not terminate:
        raise InvalidRequest(
            f"Stepmeter still has {count(len(unfinished), 'workflow')} with work to finish, such as a "
            f"payment: {', '.join(map(quoted, unfinished[:_MOST_NAMED]))}. Run `stepmeter worker` until "
            "that is done, or give the work up with --terminate. Then run this again."
        )
    for run in runs:
        with unless_missing():
            await client.get_workflow_handle(run.id, run_id=run.run_id).terminate(reason="stepmeter leave")
            removed.workflows.append(run.id)
    return removed


async def _check_all_have_stopped(store: Store, client: Client) -> None:
    place = (client.namespace, store.settings.task_queue)
    if refusal := await lease.refusal(client, store.database, store.settings.task_queue):
        raise ConfigurationError(refusal)
    recent = await processes.recent(store.database)
    if live := [
        each.identity for each in recent if each.is_live and (each.namespace, each.task_queue) == place
    ]:
        raise InvalidRequest(
            "These processes still run Stepmeter, and would make its schedules again: "
            f"{', '.join(map(quoted, live[:_MOST_NAMED]))}. Stop them first. One that was killed counts for "
            "up to a minute more, plus `database_sleep_seconds`."
        )
