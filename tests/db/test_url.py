import pytest

from stepmeter import ConfigurationError, Settings, Stepmeter, StepmeterPlugin
from stepmeter.db.url import connection_parameters

URL = "postgresql://me:hunter2@db/app"


def read(url):
    return connection_parameters(Settings.load(env={"STEPMETER_DATABASE_URL": url}))


@pytest.mark.parametrize(
    ("url", "words"),
    [
        (f"{URL}?pgbouncer=true", "parameter pgbouncer, .* no setting for a pooler"),
        (f"{URL}?sslmode=require&schema=public", "parameter schema, .* the schema `stepmeter`"),
        (
            f"{URL}?pgbouncer=true&connection_limit=1",
            "pgbouncer.* also .*connection_limit.*database_pool_size",
        ),
        (f"{URL}?prepared_statement_cache_size=0", "no setting for a pooler"),
        (f"{URL}?ssl=require", "Write sslmode=require"),
        (f"{URL}?sslMode=require", "Did you mean sslmode"),
        (f"{URL}?anything=hunter2", "parameter anything, .* Remove it"),
        (f"{URL}?connect_timeout=1e999999", "a number of seconds for connect_timeout"),
        (f"jdbc:{URL}", 'begins with "jdbc:"'),
        (f"psql '{URL}'", 'begins with "psql"'),
        (f"DATABASE_URL={URL}", 'begins with "DATABASE_URL="'),
        (f'"{URL}"', "Remove the quotes"),
        ("mysql+pymysql://me:hunter2@db/app", "begins with mysql"),
        ("postgresql://me:a/b?hunter=2@db/app", "percent-encoded"),
        ("postgresql://me:a@hunter2@db/app", "percent-encoded"),
    ],
)
def test_the_real_cause_is_named_and_no_value_is_shown(url, words):
    with pytest.raises(ConfigurationError, match=words) as error:
        read(url)
    assert "hunter" not in str(error.value)


def test_other_drivers_schemes_and_libpqs_own_parameters_pass():
    assert read("postgresql+asyncpg://me@db/app?sslmode=require")["sslmode"] == "require"


@pytest.mark.parametrize(
    ("taker", "words"),
    [
        (Stepmeter, "goes in STEPMETER_DATABASE_URL"),
        (Settings.load, "goes in STEPMETER_DATABASE_URL"),
        (StepmeterPlugin, "takes a `Stepmeter`"),
    ],
)
def test_a_url_in_the_wrong_place_is_named_and_not_repeated(taker, words):
    with pytest.raises(ConfigurationError, match=words) as refusal:
        taker("postgresql://ann:hunter2@127.0.0.1/books")
    assert "hunter2" not in str(refusal.value)
