"""Steps on the ledger alone, without Temporal or a provider. Each takes a meter, or its `_ledger()`."""

import uuid

from stepmeter.ledger.step import Answer, Origin, OwnCall, Request


def _parts(ledger):
    return ledger if isinstance(ledger, tuple) else ledger._ledger()


async def admit(ledger, organization="acme", *, step_key=None, started_at=None, **origin):
    payer = dict.fromkeys(["user_id", "source", "source_id", "root_scope"])
    request = Request(
        step_key=step_key or uuid.uuid4().hex,
        payer=payer | {"organization_id": organization, "budgets": {}},
        origin=Origin(**{"run_id": "run", **origin}),
        model=("acme", "paint"),
        model_type="image",
        content=OwnCall(1, None),
        started_at=started_at,
    )
    return await _parts(ledger)[0].admit(request)


async def charge(ledger, admission, text="Hello"):
    return await _parts(ledger)[1].charge(admission, Answer({"text": text}, 1))


async def take_step(ledger, organization="acme", **options):
    return await charge(ledger, await admit(ledger, organization, **options))
