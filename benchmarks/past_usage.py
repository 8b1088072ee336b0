"""Fills a database with 90 days of usage, in the order in which it would have been written."""

from datetime import datetime

from benchmarks.books import PLAN, Books
from benchmarks.sizes import STEPS_PER_WORKFLOW

BYTES_PER_ROW = 500
"""The disk that a usage row takes, with its share of the indexes, the journal and the log."""

_ROWS_PER_ORGANIZATION = 1_000
_ROWS_PER_JOURNAL_ENTRY = 10

_INDEXES = """
    SELECT indexrelid::regclass::text, pg_get_indexdef(indexrelid) FROM pg_index
    WHERE indrelid IN ('stepmeter.usage_rows'::regclass, 'stepmeter.journal'::regclass) AND NOT indisunique
"""
_ORGANIZATIONS = """
    INSERT INTO stepmeter.organizations (id, quota_type, plan, credit_limit, anchor, opens_at, created_at)
    SELECT CASE n WHEN 0 THEN %(own)s ELSE 'other-' || n END, 'paid', %(plan)s, 0, since, since, since
    FROM generate_series(0, %(others)s::int) n, (SELECT now() - interval '100 days' AS since) opening
"""
# One period for each organization holds all its past. The ids are negative to stay clear of new ones.
_PERIODS = """
    INSERT INTO stepmeter.periods (id, organization_id, quota_type, starts_at, ends_at, used)
    OVERRIDING SYSTEM VALUE
    SELECT -n, CASE n WHEN 0 THEN %(own)s ELSE 'other-' || n END, 'paid', now() - interval '100 days', now(),
        CASE n WHEN 0 THEN %(own_rows)s::bigint * %(calls)s ELSE 0 END
    FROM generate_series(0, %(others)s::int) n
"""
# `k` is the same for the measured organization's rows however many others lie between them.
_USAGE_ROWS = """
    INSERT INTO stepmeter.usage_rows (
        created_at, organization_id, period_id, user_id, provider, model, model_type, provider_type,
        credential_source, source, source_id, calls, unpriced_calls, input_tokens, output_tokens,
        total_tokens, cost_usd, credits, response_time_ms)
    SELECT %(now)s::timestamptz - interval '90 days' * (1 - n::float8 / %(rows)s),
        CASE payer WHEN 0 THEN %(own)s ELSE 'other-' || payer END, -payer, 'user-' || mod(k, 20), 'openai',
        'model-' || mod(k, 3), 'llm', 'SYSTEM', 'SYSTEM', 'workflow', 'Workflow' || mod(k, 4), %(calls)s, 0,
        150, 100, 250, 0.0001, %(calls)s, 900
    FROM (
        SELECT n, n / %(stride)s AS k,
            CASE mod(n, %(stride)s) WHEN 0 THEN 0 ELSE 1 + mod(n, %(others)s) END AS payer
        FROM (SELECT generate_series(0, %(rows)s::int - 1) AS n) numbers) numbered
"""
_JOURNAL = """
    INSERT INTO stepmeter.journal (
        step_key, organization_id, period_id, provider, model, model_type, provider_type, credential_source,
        source, credits, run_id, is_local, ran_at, recorded_at, committed_at)
    SELECT md5(n::text)::uuid, 'other-' || payer, -payer, 'openai', 'model-0', 'llm', 'SYSTEM', 'SYSTEM',
        'workflow', 1, md5((n / %(calls)s)::text), false, moment, moment, moment
    FROM (
        SELECT n, 1 + mod(n, %(others)s) AS payer,
            %(now)s::timestamptz - interval '30 days' * (1 - n::float8 / %(entries)s) AS moment
        FROM generate_series(0, %(entries)s::int - 1) n) numbered
"""
_CREDITS = "SELECT sum(credits) FROM stepmeter.usage_rows WHERE organization_id = %s AND created_at >= %s"


def fill(books: Books, organization_id: str, rows: int, own_rows: int, now: datetime) -> None:
    """Writes `rows` usage rows, `own_rows` of them for a new organization, and a journal to go with them."""
    parameters = {
        "own": organization_id,
        "plan": PLAN,
        "now": now,
        "rows": rows,
        "own_rows": own_rows,
        "stride": rows // own_rows,
        "others": max(rows // _ROWS_PER_ORGANIZATION, 1),
        "entries": rows // _ROWS_PER_JOURNAL_ENTRY,
        "calls": STEPS_PER_WORKFLOW,
    }
    execute = books.connection.execute
    indexes = execute(_INDEXES).fetchall()
    # Checking foreign keys and growing indexes row by row would take many minutes.
    execute("SET session_replication_role = replica; SET maintenance_work_mem = '512MB'")
    for name, _ in indexes:
        execute(f"DROP INDEX {name}".encode())
    for statement in (_ORGANIZATIONS, _PERIODS, _USAGE_ROWS, _JOURNAL):
        execute(statement, parameters)
    for _, definition in indexes:
        execute(definition)
    # Now, or both would run while the statements are timed.
    execute("VACUUM ANALYZE")
    execute("CHECKPOINT")


def count_rows(books: Books) -> int:
    return int(books.connection.execute("SELECT count(*) FROM stepmeter.usage_rows").fetchall()[0][0])


def credits_since(books: Books, organization_id: str, start: datetime) -> int:
    return int(books.connection.execute(_CREDITS, [organization_id, start]).fetchall()[0][0])
