"""One run: the servers, the traffic and the faults, then a calm stretch, then the evidence."""

import asyncio
import shlex
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from temporalio.client import Client

from chaos import billing, plan
from chaos.faults import Faults
from chaos.judge import Evidence
from chaos.ledger import Ledger
from chaos.payments import Shop
from chaos.plan import Stage
from chaos.processes import Recipe, run_script
from chaos.provider import Provider
from chaos.refunds import Refunds
from chaos.restore import restore_a_backup
from chaos.traffic import TASK_QUEUE, Traffic
from chaos.upgrade import Upgrade
from chaos.workers import Workers
from stepmeter import DatabaseUnavailable, Settings, Stepmeter, StepmeterPlugin
from stepmeter.core import wire
from stepmeter.core.encryption import generate_key
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import LocalTemporal
from stepmeter.testing import StandInProvider
from stepmeter.testing.stripe import StandInStripe
from stepmeter.workflows.billing import BILLING

_CALM_SHARE = 0.15
_MOST_CALM_STEPS = 3000
_REPORT_SECONDS = 10
_SQLITE_PRAGMAS = ("journal_mode=wal", "synchronous=off", "cache_size=-200000")
_TEMPORAL_CONFIG = {
    "matching.numTaskqueueReadPartitions": 1,
    "matching.numTaskqueueWritePartitions": 1,
    "system.enableActivityEagerExecution": True,
}


@dataclass(frozen=True)
class Options:
    seed: int
    steps: int
    workers: int
    at_once: int
    spacing: float
    batch: int
    break_idempotence: bool
    previous: Path | None
    """The source of the release on which the run starts."""


def _temporal(folder: Path) -> LocalTemporal:
    """It costs more CPU than all the rest. Only its process crashes, so SQLite need not wait for the disk."""
    temporal = LocalTemporal(folder / "temporal", ui=False, dynamic_config=_TEMPORAL_CONFIG)
    binary, tuned = shlex.quote(str(temporal.binary)), folder / "temporal.sh"
    pragmas = " ".join(f"--sqlite-pragma={each}" for each in _SQLITE_PRAGMAS)
    tuned.write_text(f'#!/bin/sh\nGOGC=400 exec {binary} "$@" {pragmas}\n')
    tuned.chmod(0o700)
    temporal.binary = tuned
    return temporal


async def run(options: Options, folder: Path) -> Evidence:
    provider, workers = Provider(options.seed), Workers()
    with ExitStack() as stack:
        postgres = stack.enter_context(LocalPostgres(folder / "postgres", durable=True))
        temporal = _temporal(folder).start()
        stack.callback(temporal.stop, kill=True)
        stand_in = stack.enter_context(StandInProvider(responder=provider.respond, keep_requests=False))
        stripe = stack.enter_context(StandInStripe())
        stack.callback(lambda: workers.kill(*workers.running))

        env = {"STEPMETER_DATABASE_URL": postgres.url, "STEPMETER_ENCRYPTION_KEYS": generate_key()}
        env |= stand_in.env | {"STRIPE_WEBHOOK_SECRET": billing.WEBHOOK_SECRET}
        application, log = "chaos.application:application", folder / "workers.log"
        pace = {"sweep_interval_seconds": 3 if options.spacing < 5 else 15, "commit_after_seconds": 4}
        new = Recipe(
            temporal.address,
            TASK_QUEUE,
            env | {"STRIPE_API_KEY": stripe.api_key},
            {**plan.SETTINGS, **pace, "stripe": {"base_url": stripe.url, "reconcile_interval_seconds": 0}},
            application,
            log,
        )
        old = replace(new, source=options.previous)
        new = replace(
            new, settings=new.settings | {"plans": plan.SETTINGS["plans"] | {"ruled": plan.RULED_PLAN}}
        )
        first, ledger = old if options.previous else new, Ledger(postgres.url)
        await run_script(first, "chaos.application:open_accounts")
        if options.break_idempotence:
            ledger.break_idempotence()
        await workers.start(first, options.workers)

        async with Stepmeter(Settings.load(env=new.env, **new.settings)) as meter:
            client = await Client.connect(temporal.address, plugins=[StepmeterPlugin(meter)])
            faults = Faults(options.seed, workers, postgres, temporal, provider)
            upgrade = Upgrade(old if options.previous else None, new, workers, faults.log)
            shop = Shop(options.seed, stripe, meter, client, lambda: upgrade.stage == Stage.UPGRADED)
            traffic = Traffic(meter, client, provider, shop)
            evidence = await _Run(
                options, meter, client, provider, traffic, faults, upgrade, shop, workers, ledger
            ).through()
        evidence.panics = log.read_bytes().count(b" panicked at ")
        return evidence


@dataclass
class _Run:
    options: Options
    meter: Stepmeter
    client: Client
    provider: Provider
    traffic: Traffic
    faults: Faults
    upgrade: Upgrade
    shop: Shop
    workers: Workers
    ledger: Ledger

    def __post_init__(self) -> None:
        self._findings: set[str] = set()

    def _progress(self) -> int:
        return len(self.provider.calls)

    async def through(self) -> Evidence:
        options, traffic = self.options, self.traffic
        calm_steps, last_step = min(round(options.steps * _CALM_SHARE), _MOST_CALM_STEPS), float("inf")
        starts = plan.starts(
            options.seed, options.batch, lambda: self.upgrade.stage, is_rigged=options.break_idempotence
        )

        def has_had_enough() -> bool:
            # The first workflows after the upgrade are one of each rare kind.
            return self._progress() >= last_step and all(
                s.stage == Stage.UPGRADED for s in traffic.started[-6:]
            )

        async with asyncio.TaskGroup() as tasks:
            endless = [
                tasks.create_task(each()) for each in (self._report, self._keep_auditing, self.shop.run)
            ]
            flowing = tasks.create_task(traffic.flow(starts, options.at_once, has_had_enough))
            sending = tasks.create_task(self._send_events(options.steps - calm_steps))
            upgrading = tasks.create_task(
                self.upgrade.carry_out(options.steps, lambda: traffic.planned_steps)
            )
            await self.faults.strike(options.steps - calm_steps, options.spacing, self._progress)
            calm_since = time.time()
            await upgrading
            last_step = max(self._progress() + calm_steps, options.steps)
            await asyncio.wait([flowing, sending])
            for task in endless:
                task.cancel()
        await self._finish()

        evidence = Evidence(traffic.started, self.provider.calls, traffic.histories, self.ledger.billed())
        evidence.faults, evidence.exit_codes = self.faults.log, self.workers.exit_codes
        evidence.audit, evidence.upgrade_problems = sorted(self._findings), self.upgrade.problems
        evidence.stripe_deliveries = sending.result() + self.shop.deliveries
        evidence.misapplied_events = await billing.misapplied(self.meter)
        evidence.payments = self.shop.payments(self.ledger, evidence.billed)
        evidence.refunds = Refunds(self.ledger.refunded(), traffic.operator.confirmed)
        await self._examine_holds(evidence, calm_since)
        evidence.payments.after_a_restore = await restore_a_backup(
            self.shop, self.meter, self.client, self.ledger
        )
        return evidence

    async def _finish(self) -> None:
        unfinished = f'WorkflowType IN ("{wire.RECORD}", "{BILLING}") AND ExecutionStatus="Running"'
        async with asyncio.timeout(240):
            while (await self.client.count_workflows(unfinished)).count:
                await asyncio.sleep(0.2)
        # The call of an ended run can still be charged, and its overage must be invoiced with the rest.
        while any(call.ended > time.time() - 1 for call in list(self.provider.latest_calls)):
            await asyncio.sleep(0.2)
        for start in self.traffic.started:
            if start.refund == "by the operator":
                await self.traffic.operator.refund(start)
        await self.shop.settle(self.ledger)
        await self.workers.drain(*self.workers.running)
        if pending := (await self.meter.sweep(self.client)).pending_steps:
            self._findings.add(f"{pending} steps are still pending after the last sweep.")
        await self._audit()

    async def _migrated(self) -> None:
        """This process is of the new release, which needs the new schema."""
        while self.upgrade.stage == Stage.OLD_SCHEMA:
            await asyncio.sleep(0.1)

    async def _send_events(self, steps: int) -> int:
        await self._migrated()
        return await billing.send_events(self.options.seed, self.meter, self.client, steps, self._progress)

    async def _report(self) -> None:
        began = time.monotonic()
        while True:
            before = self._progress()
            await asyncio.sleep(_REPORT_SECONDS)
            steps, problems = self._progress(), len(self._findings) + len(self.traffic.histories.problems)
            print(
                f"{time.monotonic() - began:5.0f} s {steps:8,} steps",
                f"{(steps - before) / _REPORT_SECONDS:4.0f}/s",
                f"{len(self.faults.log):4} faults {problems:3} problems so far, {self.upgrade.stage!s}",
                file=sys.stderr,
            )

    async def _audit(self) -> None:
        self._findings |= {f"{each.organization_id}: {each.problem}" for each in await self.meter.audit()}

    async def _keep_auditing(self) -> None:
        await self._migrated()
        while True:
            began = time.monotonic()
            with suppress(DatabaseUnavailable):
                await self._audit()
            # An audit reads all the books, so it takes longer as they grow.
            await asyncio.sleep(min(max(1, 30 * (time.monotonic() - began)), 60))

    async def _examine_holds(self, evidence: Evidence, calm_since: float) -> None:
        """Only a crash may leave a hold to expire. Any that was taken or extended since then has leaked."""
        hold_seconds, expiries = self.meter.settings.hold_seconds, self.ledger.hold_expiries()
        late = [seconds for expiry in expiries if (seconds := expiry - hold_seconds - calm_since) > 0]
        evidence.holds_of_crashes = len(expiries) - len(late)
        evidence.leaked_holds = [
            f"A hold from {seconds:.1f} s after the last crash is left." for seconds in late
        ]
        self.ledger.advance_clock(hold_seconds)
        await self.meter.sweep(self.client)
        evidence.leaked_holds += ["A hold outlived its expiry and a sweep."] * len(
            self.ledger.hold_expiries()
        )
