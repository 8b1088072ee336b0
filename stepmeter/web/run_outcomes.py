"""Asks Temporal how runs have ended. The ledger knows only what they were charged."""

import asyncio
import logging
from collections.abc import Sequence

from temporalio.api.common.v1 import WorkflowExecution
from temporalio.api.workflowservice.v1 import DescribeWorkflowExecutionRequest
from temporalio.client import Client, WorkflowExecutionStatus
from temporalio.service import RPCError

from stepmeter.core.errors import StepmeterError
from stepmeter.stats import Run
from stepmeter.web.context import Temporal

_logger = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 3


async def outcomes(temporal: Temporal, runs: Sequence[Run]) -> dict[str, str]:
    """A status such as "timed out" by run id. A run is left out if Temporal has forgotten it, or is slow."""
    found: dict[str, str] = {}

    async def ask(client: Client, run: Run) -> None:
        execution = WorkflowExecution(workflow_id=run.workflow_id, run_id=run.run_id)
        question = DescribeWorkflowExecutionRequest(
            namespace=run.namespace or client.namespace, execution=execution
        )
        try:
            reply = await client.workflow_service.describe_workflow_execution(question)
        except RPCError:
            return
        status = WorkflowExecutionStatus(reply.workflow_execution_info.status)
        found[run.run_id] = status.name.lower().replace("_", " ")

    try:
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            if runs:
                client = await temporal.client()
                await asyncio.gather(*(ask(client, run) for run in runs))
    except (TimeoutError, StepmeterError) as error:
        _logger.warning("Temporal did not say how some runs have ended: %r", error)
    return found
