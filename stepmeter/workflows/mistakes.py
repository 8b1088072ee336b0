"""Tells the operator of a step whose own arguments stop it, and which the guard therefore never sees."""

from collections.abc import Iterator
from contextlib import contextmanager

from temporalio import workflow

from stepmeter.core.errors import InvalidRequest
from stepmeter.workflows.payer import current_payer
from stepmeter.workflows.run import Run


@contextmanager
def noting_mistakes() -> Iterator[None]:
    """Like logging, this adds nothing to the workflow's history, and does nothing during a replay."""
    try:
        yield
    except InvalidRequest as error:
        if workflow.in_workflow() and not workflow.unsafe.is_replaying() and (payer := current_payer()):
            info = workflow.info()
            Run.current().note_mistake(error, payer, info.namespace, info.workflow_id, info.run_id)
        raise
