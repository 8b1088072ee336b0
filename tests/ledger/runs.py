"""A workflow's run as the routines see it, for tests of the books that need no Temporal."""

import uuid

from stepmeter.db import steps
from stepmeter.db.decisions import Admitted


class Run:
    def __init__(
        self,
        meter,
        workflow_id="ticket",
        *,
        organization="acme",
        user=None,
        budgets=None,
        root=None,
        team=None,
    ):
        self.database, self.organization = meter._store.database, organization
        self.workflow_id, self.id = workflow_id, str(uuid.uuid4())
        self.user, self.team, self.budgets, self.root = user, team, budgets or {}, root or self

    async def admit(self, credits=1, model="paint", attempt_id=None):
        """The step's journal entry, or None if the guard refuses it. Only an `attempt_id` gets a hold."""
        step = {
            "step_key": uuid.uuid4().hex,
            "organization_id": self.organization,
            "user_id": self.user,
            "team": self.team,
            "provider": "studio",
            "model": model,
        }
        need = {
            "platform_only": True,
            "platform_serves": True,
            "least_credits": credits,
            "hold_credits": credits,
        }
        scopes = {"budgets": self.budgets, "root_scope": self.root.id}
        decision = await steps.guard(self.database, step | need | scopes | {"attempt_id": attempt_id})
        if not isinstance(decision, Admitted):
            return None
        return step | {
            **dict.fromkeys(["provider_type", "credential_source"], "SYSTEM"),
            "model_type": "image",
            "source": "workflow",
            "credits": credits,
            "namespace": "default",
            "workflow_id_hex": self.workflow_id.encode().hex(),
            "run_id": self.id,
            "is_local": False,
            "ticket": decision.ticket,
            "root": {"workflow_id_hex": self.root.workflow_id.encode().hex(), "run_id": self.root.id},
        }

    async def track(self, entry):
        return await steps.track(self.database, entry)

    async def call(self, times=1, **options):
        """Returns how many of the calls were answered."""
        for answered in range(times):
            if (entry := await self.admit(**options)) is None:
                return answered
            await self.track(entry)
        return times

    async def commit(self):
        await steps.commit_run(self.database, self.id, "all")

    async def complete(self, times=1, **options):
        answered = await self.call(times, **options)
        await self.commit()
        return answered
