"""Gives an organization a long past, and counts the rows that something then reads."""

from collections import Counter

from psycopg.types.json import Jsonb

from stepmeter.billing.payloads import read_event
from tests.runner import until

_EACH = "FROM generate_series(1, %(n)s) n"
_THEN = "stepmeter.now() - interval '40 days' - n * interval '1 minute'"
_OLD_PERIODS = "FROM stepmeter.periods p WHERE organization_id = %(id)s AND ends_at < '2020-01-01'"
_ONE_PERIOD = f"{_EACH}, (SELECT id {_OLD_PERIODS} LIMIT 1) p"
_NAME = "%(id)s || n"

_PAST = (
    f"""INSERT INTO stepmeter.periods (organization_id, quota_type, starts_at, ends_at)
    SELECT %(id)s, 'free', since, since + interval '1 day'
    {_EACH}, CAST(timestamptz '2019-01-01' - n * interval '1 day' AS timestamptz) since""",
    # Half of the rolled credits and of the grants were spent, and the others expired.
    f"""INSERT INTO stepmeter.rollovers SELECT organization_id, id, quota_type, starts_at, starts_at, ends_at,
    CASE WHEN mod(id, 2) = 0 THEN ends_at END, 1, mod(id, 2), 0, false {_OLD_PERIODS}""",
    f"""INSERT INTO stepmeter.grants (organization_id, credits, spent, first, expires_at, expiry_is_booked,
    created_at) SELECT %(id)s, 1, mod(n, 2), mod(n, 3) = 0, CASE WHEN mod(n, 2) = 0 THEN {_THEN} END,
    mod(n, 2) = 0, {_THEN} {_EACH}""",
    "UPDATE stepmeter.organizations SET has_first_grants = true WHERE id = %(id)s",
    f"""INSERT INTO stepmeter.refill_spending SELECT organization_id, id, 'day', ends_at, 1 {_OLD_PERIODS}""",
    f"INSERT INTO stepmeter.user_spending SELECT organization_id, id, 'ann', 1 {_OLD_PERIODS}",
    f"INSERT INTO stepmeter.team_spending SELECT organization_id, id, 'sales', 1 {_OLD_PERIODS}",
    f"""INSERT INTO stepmeter.alerts (organization_id, period_id, threshold, used, credit_limit, created_at,
    dispatched_at) SELECT organization_id, id, 80, 1, 1, ends_at, ends_at {_OLD_PERIODS}""",
    f"INSERT INTO stepmeter.overages SELECT organization_id, id, 'cus', 'usd', 1, 1, 1 {_OLD_PERIODS}",
    f"""INSERT INTO stepmeter.cap_windows (opens_at, closes_at, used, organization_id,
    user_id, cap, quota_type)
    SELECT starts_at, ends_at, 1, organization_id, '', 'a cap', quota_type {_OLD_PERIODS}""",
    f"INSERT INTO stepmeter.workflow_spending SELECT %(id)s, n, 1, {_THEN} {_EACH}",
    f"INSERT INTO stepmeter.user_budgets SELECT %(id)s, n, 1 {_EACH}",
    f"INSERT INTO stepmeter.team_budgets SELECT %(id)s, n, 1 {_EACH}",
    f"""INSERT INTO stepmeter.allowance_changes (organization_id, changed_at, cause, quota_type, plan,
    credit_limit, period_start) SELECT %(id)s, {_THEN}, 'a grant', 'free', 'free', 1, {_THEN} {_EACH}""",
    f"""INSERT INTO stepmeter.payments (organization_id, kind, state, customer_id, currency, amount, credits,
    description, stripe_id, created_at)
    SELECT %(id)s, 'top_up', 'paid', 'cus', 'usd', 100, 1, '', 'pi_' || {_NAME}, {_THEN} {_EACH}""",
    f"""INSERT INTO stepmeter.usage_rows (created_at, organization_id, period_id, provider, model, model_type,
    provider_type, credential_source, source, calls, unpriced_calls, credits)
    SELECT {_THEN}, %(id)s, p.id, 'studio', 'paint', 'image', 'SYSTEM', 'SYSTEM', 'other', 1,
    1, 1 {_ONE_PERIOD}""",
    f"""INSERT INTO stepmeter.entries (recorded_at, organization_id, kind, source, credits,
    calls, workflow_id,
    run_id, idempotency_key)
    SELECT {_THEN}, %(id)s, 'charge', 'allowance', -1, 1, CAST({_NAME} AS bytea), n, n {_EACH}""",
    f"""INSERT INTO stepmeter.refundable_runs (organization_id, namespace, workflow_id, run_id, last_run_id,
    is_forfeited, is_settled) SELECT %(id)s, 'default', CAST({_NAME} AS bytea), n, n, false, true {_EACH}""",
    f"""INSERT INTO stepmeter.keyed_holds (step_key, asked_at, expires_at, credits, organization_id,
    idempotency_key, provider, model, model_type, ticket)
    SELECT gen_random_uuid(), stepmeter.now(), {_THEN}, 1, %(id)s, n, 'app', 'old', 'other',
    '{{}}' {_EACH}""",
    "ANALYZE",
)

_READ = """
    SELECT relname, seq_tup_read + coalesce(
        (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes i WHERE i.relid = t.relid), 0)::bigint AS rows
    FROM pg_stat_user_tables t"""
_SESSIONS = (
    "SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'stepmeter'"
)


def add_past(books, organization, n):
    """Adds `n` rows of each kind that no longer count. They do not add up, so the audit would object."""
    for statement in _PAST:
        books.connection.execute(statement, {"id": organization, "n": n})


def add_pending_steps(books, n):
    """Copies the journal's only step `n` times, each to a run of its own."""
    books.sql(
        """INSERT INTO stepmeter.journal SELECT copy.* FROM stepmeter.journal j, generate_series(1, %s) n,
        jsonb_populate_record(j, jsonb_build_object('step_key', md5(n::text), 'run_id', n)) copy""",
        n,
    )


def add_other_subscribers(books, last):
    """Copies the only organization to the ids 1 to `last`, and its subscription to all but the first."""
    for table, first, own in [
        ("organizations", 1, "'id', n, 'stripe_customer_id', 'cus_' || n, 'stripe_subscription_id', null"),
        ("stripe_subjects", 2, "'id', t.id || n, 'organization_id', n, 'related', '{}'::text[]"),
        ("stripe_events", 2, "'id', 99 * n + id, 'event_id', event_id || n, 'subject_id', subject_id || n"),
        ("revenue", 2, "'id', 99 * n, 'organization_id', n, 'subject_id', subject_id || n, 'source_id', n"),
        ("stripe_entitlements", 2, "'organization_id', n"),
        ("stripe_standings", 2, "'organization_id', n"),
    ]:
        books.sql(
            f"INSERT INTO stepmeter.{table} OVERRIDING SYSTEM VALUE SELECT copy.* FROM stepmeter.{table} t,"
            f" generate_series({first}, {last}) n, jsonb_populate_record(t, jsonb_build_object({own})) copy"
        )
    books.sql("ANALYZE")


def add_copies_of_the_pack(books, hours):
    """Copies the only pack, which was bought in the hour before the first of `hours`, to each of them."""
    later = f"(n - {hours[0] - 1}) * 3600"
    for table, original, own in [
        ("stripe_subjects", "grant_id IS NOT NULL", "'id', id || n"),
        (
            "stripe_events",
            "subject_id LIKE 'pi%%'",
            f"""'id', 99 * n, 'event_id', event_id || n, 'subject_id', subject_id || n,
            'facts', facts || jsonb_build_object('created', (facts ->> 'created')::bigint + {later},
            'fact', (facts -> 'fact') || jsonb_build_object('subject_id', subject_id || n))""",
        ),
        (
            "revenue",
            "kind = 'pack'",
            f"'id', 99 * n, 'subject_id', subject_id || n, 'paid_at', paid_at + {later} * interval '1 s'",
        ),
    ]:
        books.sql(
            f"INSERT INTO stepmeter.{table} OVERRIDING SYSTEM VALUE SELECT copy.* FROM unnest(%s::int[]) n,"
            f" (SELECT *, t AS original FROM stepmeter.{table} t WHERE {original}) t, LATERAL"
            f" (SELECT jsonb_populate_record(original, jsonb_build_object({own})) AS made) m,"
            " LATERAL (SELECT (made).*) copy",
            list(hours),
        )


def add_stripe_events(books, organization, payloads):
    """Stores an organization's events as release 0.2 does, and applies none of them."""
    for event in map(read_event, payloads):
        books.sql(
            "INSERT INTO stepmeter.stripe_subjects"
            " (id, organization_id, awaited_settings, is_stale, is_waiting)"
            " VALUES (%s, %s, '{read}', false, false) ON CONFLICT DO NOTHING",
            *(event.fact.object_id, organization),
        )
        books.sql(
            "INSERT INTO stepmeter.stripe_events (event_id, subject_id, type, facts, received_at)"
            " VALUES (%s, %s, %s, %s, stepmeter.now())",
            *(event.id, event.fact.object_id, event.type, Jsonb(event.to_store())),
        )


def calls_made_by(books, routine, statement, *parameters):
    """How often a statement calls a routine."""
    with books.connection.transaction():
        books.sql("SET LOCAL track_functions = 'pl'")
        count = "SELECT coalesce(pg_stat_get_xact_function_calls(%s::regproc), 0) AS calls"
        [before] = books.sql(count, f"stepmeter.{routine}")
        books.sql(statement, *parameters)
        [after] = books.sql(count, f"stepmeter.{routine}")
    return after["calls"] - before["calls"]


async def rows_read_by(meter, books, work):
    """How many rows of each table the meter reads for an awaitable, on all of its connections."""

    async def so_far():
        # A session reports what it has read when it ends.
        await meter._store.close()
        await until(lambda: not books.sql(_SESSIONS))
        books.sql("SELECT pg_stat_force_next_flush()")
        return Counter({row["relname"]: row["rows"] for row in books.sql(_READ)})

    before = await so_far()
    await work
    return await so_far() - before
