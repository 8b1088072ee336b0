"""The ledger that every caller uses: `guard.admit`, the call, then `journal.charge` or `guard.release`."""

from temporalio.client import Client
from temporalio.common import MetricMeter

from stepmeter.accounts.store import Store
from stepmeter.core.background import Background
from stepmeter.core.encryption import Keyring
from stepmeter.ledger.admission import Guard
from stepmeter.ledger.incidents import Incidents
from stepmeter.ledger.journal import Journal
from stepmeter.ledger.late import LateEntries
from stepmeter.ledger.metrics import Metrics


def open_ledger(
    store: Store, keyring: Keyring, incidents: Incidents, background: Background, client: Client | None
) -> tuple[Guard, Journal]:
    """Without a client there are no metrics, alerts wait for the sweep, and late entries stay in memory."""
    metrics = Metrics.of(client) if client else Metrics(MetricMeter.noop)
    journal = Journal(store, keyring, LateEntries(store, client, metrics, background), metrics)
    return Guard(store, keyring, journal, metrics, incidents, background), journal
