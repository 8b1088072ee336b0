"""An organization's calls on the ledger alone, as they are made outside Temporal."""

import uuid

import pytest

from stepmeter import QuotaExceeded
from stepmeter.ledger.attempt import Caller, Failed
from stepmeter.ledger.step import Answer, Origin, OwnCall, Request
from stepmeter.workflows.payer import payer_within


class Customer:
    def __init__(self, meter, organization="acme"):
        self.ledger, self.organization = meter._ledger(), organization
        self.quota = meter.quota(organization)

    async def begin(
        self, model="openai:small", *, credits=1, user=None, team=None, key=None, run="run", cost=None
    ):
        request = Request(
            step_key=key or uuid.uuid4().hex,
            payer=payer_within(self.organization, user, None, None, None, team=team),
            origin=Origin(run_id=run, workflow_id=run, namespace="default"),
            model=tuple(model.split(":", 1)),
            model_type="llm",
            content=OwnCall(credits, cost),
        )
        return await self.ledger.begin(request, Caller())

    async def call(self, times=1, *arguments, **options):
        """Returns how many of the calls were answered before one was refused."""
        for answered in range(times):
            try:
                await answer(await self.begin(*arguments, **options))
            except QuotaExceeded:
                return answered
        return times

    async def refusal(self, *arguments, **options):
        with pytest.raises(QuotaExceeded) as refused:
            await self.begin(*arguments, **options)
        return refused.value


async def answer(attempt):
    return await attempt.end(Answer(None, 1))


async def fail(attempt):
    return await attempt.end(Failed(RuntimeError("No answer")))


def free_plan(**rules):
    return pytest.mark.stepmeter(plans={"free": rules})
