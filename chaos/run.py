"""One run: the servers, the traffic and the faults, then a calm stretch, then the evidence."""

import asyncio
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from temporalio.client import Client

from chaos import billing, plan
from chaos.application import application
from chaos.faults import Faults
from chaos.histories import read_histories
from chaos.judge import Evidence
from chaos.ledger import Ledger
from chaos.processes import Recipe
from chaos.provider import Provider
from chaos.traffic import TASK_QUEUE, Traffic
from stepmeter import DatabaseUnavailable, Settings, Stepmeter, StepmeterPlugin
from stepmeter.core import wire
from stepmeter.core.encryption import generate_key
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import FAST_DYNAMIC_CONFIG, LocalTemporal
from stepmeter.testing import StandInProvider
from stepmeter.workflows.billing import BILLING

_CALM_SHARE = 0.15
_WORKFLOWS_PER_WORKER = 8


async def run(seed: int, steps: int, workers: int, folder: Path, *, break_idempotence: bool) -> Evidence:
    provider = Provider(seed)
    with ExitStack() as stack:
        postgres = stack.enter_context(LocalPostgres(durable=True))
        temporal = LocalTemporal(folder / "temporal", ui=False, dynamic_config=FAST_DYNAMIC_CONFIG).start()
        stack.callback(temporal.stop, kill=True)
        stand_in = stack.enter_context(StandInProvider(responder=provider.respond, keep_requests=False))
        env = {"STEPMETER_DATABASE_URL": postgres.url, "STEPMETER_ENCRYPTION_KEYS": generate_key()}
        settings = Settings.load(
            env=env | stand_in.env | {"STRIPE_WEBHOOK_SECRET": billing.WEBHOOK_SECRET}, **plan.SETTINGS
        )
        recipe = Recipe(temporal.address, TASK_QUEUE, settings, application, folder / "workers.log")
        faults, ledger = Faults(seed, recipe, postgres, temporal), Ledger(postgres.url)
        stack.callback(faults.kill_workers)
        async with Stepmeter(settings) as meter:
            await _open_accounts(meter)
            if break_idempotence:
                ledger.break_idempotence()
            client = await Client.connect(temporal.address, plugins=[StepmeterPlugin(meter)])
            await faults.start_workers(workers)
            return await _Run(seed, meter, client, provider, faults, ledger).through(
                steps, workers * _WORKFLOWS_PER_WORKER
            )


async def _open_accounts(meter: Stepmeter) -> None:
    await meter.migrate()
    for organization, name in plan.PLANS.items():
        await meter.organizations.create(organization, plan=name, stripe_customer_id=f"cus_{organization}")
    for provider in ("openai", "anthropic"):
        await meter.credentials("own-keys").set_key(provider, plan.OWN_KEY)


class _Run:
    def __init__(
        self, seed: int, meter: Stepmeter, client: Client, provider: Provider, faults: Faults, ledger: Ledger
    ) -> None:
        self._meter, self._client, self._provider = meter, client, provider
        self._seed, self._faults, self._ledger = seed, faults, ledger
        self._traffic = Traffic(client, provider, plan.starts(seed))
        self._findings: set[str] = set()

    def _progress(self) -> int:
        return len(self._provider.calls)

    async def through(self, steps: int, at_once: int) -> Evidence:
        calm_steps, last_step = round(steps * _CALM_SHARE), float("inf")
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._traffic.flow(at_once, lambda: self._progress() >= last_step))
            sending = tasks.create_task(
                billing.send_events(self._seed, self._meter, self._client, steps - calm_steps, self._progress)
            )
            auditing = tasks.create_task(self._keep_auditing())
            await self._faults.strike(steps - calm_steps, self._progress)
            calm_since, last_step = time.time(), max(self._progress() + calm_steps, steps)
            auditing.cancel()
        histories = await read_histories(self._client, [each.workflow_id for each in self._traffic.started])
        unfinished = f'WorkflowType IN ("{wire.RECORD}", "{BILLING}") AND ExecutionStatus="Running"'
        while (await self._client.count_workflows(unfinished)).count:
            await asyncio.sleep(0.2)
        await self._faults.drain_workers()

        if pending := (await self._meter.sweep(self._client)).pending_steps:
            self._findings.add(f"{pending} steps are still pending after the last sweep.")
        await self._audit()
        evidence = Evidence(self._traffic.started, self._provider.calls, histories, self._ledger.billed())
        evidence.faults, evidence.exit_codes = self._faults.log, self._faults.exit_codes
        evidence.audit = sorted(self._findings)
        evidence.stripe_deliveries = sending.result()
        evidence.misapplied_events = await billing.misapplied(self._meter)
        await self._examine_holds(evidence, calm_since)
        return evidence

    async def _audit(self) -> None:
        self._findings |= {f"{each.organization_id}: {each.problem}" for each in await self._meter.audit()}

    async def _keep_auditing(self) -> None:
        while True:
            with suppress(DatabaseUnavailable):
                await self._audit()
            await asyncio.sleep(1)

    async def _examine_holds(self, evidence: Evidence, calm_since: float) -> None:
        """Only a crash may leave a hold to expire. Any that was taken or extended since then has leaked."""
        hold_seconds, expiries = self._meter.settings.hold_seconds, self._ledger.hold_expiries()
        late = [seconds for expiry in expiries if (seconds := expiry - hold_seconds - calm_since) > 0]
        evidence.holds_of_crashes = len(expiries) - len(late)
        evidence.leaked_holds = [
            f"A hold from {seconds:.1f} s after the last crash is left." for seconds in late
        ]
        self._ledger.advance_clock(hold_seconds)
        await self._meter.sweep(self._client)
        evidence.leaked_holds += ["A hold outlived its expiry and a sweep."] * len(
            self._ledger.hold_expiries()
        )
