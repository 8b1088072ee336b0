"""What one run knows of its steps."""

import asyncio
import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal

from temporalio import workflow
from temporalio.common import SearchAttributeKey

from stepmeter.core import wire
from stepmeter.core.errors import ConfigurationError, InvalidRequest
from stepmeter.core.requests import Usage
from stepmeter.core.results import Receipt, RunUsage, receipt_fields
from stepmeter.core.text import count, escape_markdown, shorten
from stepmeter.core.wire import Outcome, Payer
from stepmeter.workflows.conversations import Conversations
from stepmeter.workflows.payer import current_payer
from stepmeter.workflows.streams import Streams
from stepmeter.workflows.task import WorkflowTask

_ATTRIBUTE = "_stepmeter_run"
_QUERY_STEPS = 1000
_DETAILS_STEPS = 20
_ORGANIZATION = SearchAttributeKey.for_keyword(wire.SEARCH_ATTRIBUTE)

NoteMistake = Callable[[InvalidRequest, Payer, str, str, str], None]
"""Keeps a step's error for the operator, with its payer, namespace, workflow id and run id."""


class Run:
    def __init__(
        self, *, has_external_storage: bool, note_mistake: NoteMistake, can_charge: bool, is_observing: bool
    ) -> None:
        self.can_charge = can_charge
        """False in a replayer, and after the company has left."""
        self.is_observing = is_observing
        """This worker's setting. Another may differ, so whatever depends on it leaves a marker."""
        self.note_mistake = note_mistake
        self.has_external_storage = has_external_storage
        self.streams = Streams()
        self.task = WorkflowTask()
        self.conversations = Conversations()
        self.has_steps = False
        """Whether it has begun an `llm_step` or an `embed_step`."""
        self.has_entries = False
        self.own_activities = 0
        self.local_streak_ms = 0
        """The time that local steps have taken since the last regular one."""
        self._steps: list[Receipt] = []
        self._usage = Usage()
        self._credits = 0
        self._cost: Decimal | None = None
        self._occurrences: Counter[str] = Counter()
        self._is_searchable = False

    def attach(self) -> None:
        # The event loop is the one object that every task, handler and condition of a run shares.
        setattr(asyncio.get_running_loop(), _ATTRIBUTE, self)

    @staticmethod
    def current() -> "Run":
        if not workflow.in_workflow():
            raise InvalidRequest("Steps run inside a workflow. From a web handler or activity, use `invoke`.")
        run: Run | None = getattr(asyncio.get_running_loop(), _ATTRIBUTE, None)
        if run is None:
            raise ConfigurationError(
                "This worker lacks the plugin. Pass `plugins=[StepmeterPlugin(meter)]` to `Client.connect`."
            )
        return run

    def step_id(self, content: bytes) -> str:
        """Names a step by what it asks, not by its place in the run.

        When a workflow task fails, its local steps run again, and new events may have changed their order.
        """
        name = hashlib.sha256(content).hexdigest()[:24]
        self._occurrences[name] += 1
        return f"{name}-{self._occurrences[name]}"

    @property
    def knows_of_steps(self) -> bool:
        """Unlike `has_steps`, this counts the `@metered` activities that this worker has imported."""
        return bool(self._occurrences)

    def collect(self, outcome: Outcome, *, local: bool) -> None:
        receipt = Receipt(**receipt_fields(outcome["receipt"]))
        self._steps.append(receipt)
        self._usage += receipt.usage
        self._credits += receipt.credits
        if receipt.cost is not None:
            self._cost = receipt.cost + (self._cost or 0)
        self.has_entries |= outcome["tracked"]
        self.local_streak_ms = self.local_streak_ms + receipt.response_time_ms if local else 0
        if outcome.get("searchable") and not self._is_searchable:
            self._is_searchable = True
            workflow.upsert_search_attributes([_ORGANIZATION.value_set(receipt.organization_id)])

    def usage(self, last: int = 0) -> RunUsage:
        return RunUsage(
            steps=self._steps[-last:],
            calls=len(self._steps),
            credits=self._credits,
            usage=self._usage,
            cost_usd=None if self._cost is None else str(self._cost),
        )

    def query(self) -> RunUsage:
        return self.usage(_QUERY_STEPS)

    def totals(self) -> str:
        tokens = count(self._usage.total_tokens or 0, "token")
        return f"{count(len(self._steps), 'step')}, {tokens}, {count(self._credits, 'credit')}"

    def details(self) -> str:
        """Markdown for the Temporal UI. Empty while there are no steps."""
        if not self._steps:
            return ""
        shown = self._steps[-_DETAILS_STEPS:]
        lines = [f"**AI usage:** {self.totals()}", ""]
        for number, step in enumerate(shown, len(self._steps) - len(shown) + 1):
            names = filter(None, (step.summary, f"{step.provider}:{step.model}"))
            facts = [escape_markdown(shorten(name, 100)) for name in names]
            if step.usage.total_tokens is not None:
                facts.append(count(step.usage.total_tokens, "token"))
            facts.append(count(step.credits, "credit") if step.provider_type == "SYSTEM" else "own key")
            lines.append(f"{number}. {' · '.join(facts)}")
        return "\n".join(lines)


def run_usage() -> RunUsage:
    """This run's answered steps and their totals. From outside, it is the query `run_usage`."""
    return Run.current().usage()


@contextmanager
def noting_mistakes() -> Iterator[None]:
    """Tells the operator of a step whose own arguments stop it, and which the guard therefore never sees.

    Like logging, this adds nothing to the workflow's history, and does nothing during a replay.
    """
    try:
        yield
    except InvalidRequest as error:
        if workflow.in_workflow() and not workflow.unsafe.is_replaying() and (payer := current_payer()):
            info = workflow.info()
            Run.current().note_mistake(error, payer, info.namespace, info.workflow_id, info.run_id)
        raise
