"""Reads `STEPMETER_DATABASE_URL`, and names what is wrong with it without showing any of its values."""

import re
from typing import Any

import psycopg
from psycopg import pq
from psycopg.conninfo import conninfo_to_dict

from stepmeter.core.errors import ConfigurationError
from stepmeter.core.spelling import closest
from stepmeter.settings import Settings

_SCHEME = re.compile(r"^postgres(ql)?(\+\w+)?://", re.IGNORECASE)
_FORM = "postgresql://user:password@host/database"
# What Prisma, asyncpg, JDBC, pgx and hosting providers add to a URL, and libpq refuses.
_FOREIGN = {
    "pgbouncer|supa|pool_?mode|.*statement_cache.*|prepare.*|.*query_exec_mode": (
        "Remove it: Stepmeter needs no setting for a pooler."
    ),
    "(current_?)?schema|search_path": "Remove it: Stepmeter always keeps to the schema `stepmeter`.",
    "connection_limit|pool.*|max_?(conn|pool|overflow).*": "Remove it, and set database_pool_size instead.",
    "ssl|tls|sslaccept|usessl": "Write sslmode=require, or sslmode=verify-full, instead.",
    "charset|encoding|timezone|socket_?timeout|statement_timeout|serverversion": "Remove it.",
}


def connection_parameters(settings: Settings) -> dict[str, Any]:
    if settings.secrets.database_url is None:
        raise ConfigurationError(
            f"STEPMETER_DATABASE_URL is not set. Set it to {_FORM}, or run `stepmeter dev` for a local one."
        )
    url = _SCHEME.sub("postgresql://", settings.secrets.database_url.get_secret_value())
    try:
        parameters = conninfo_to_dict(url)
    except (psycopg.Error, UnicodeError):
        parameters = {}
    # A password with a bare "@" or "/" spills into the host or port, and from there into error messages.
    spilt = "@" in f"{parameters.get('host')}{parameters.get('dbname')}"
    if not parameters or spilt or not re.fullmatch(r"[\d,]*", str(parameters.get("port", ""))):
        raise ConfigurationError(f"STEPMETER_DATABASE_URL {_fault(url)}")
    if not re.fullmatch(r"\s*[+-]?\d{1,9}(\.\d*)?\s*", str(parameters.get("connect_timeout", 0))):
        raise ConfigurationError("STEPMETER_DATABASE_URL must have a number of seconds for connect_timeout.")
    return parameters


def _fault(url: str) -> str:
    if url[0] in "'\"":
        return "begins with a quotation mark. Remove the quotes around it."
    if lead := re.match(r"jdbc:|psql\s|(?:\w+_)?(?:URL|URI)=", url):
        return f'begins with "{lead[0].strip()}". Remove that, to leave {_FORM}.'
    if other := re.match(r"(mysql|mariadb|sqlite|mongodb|rediss?|https?|prisma)\b[\w+]*:/", url):
        return f"is not a PostgreSQL URL: it begins with {other[1]}. Write {_FORM}."
    # Only after the last "@", so that no part of a password is taken for a parameter.
    known = [option.keyword.decode() for option in pq.Conninfo.parse(b"")]
    faults = [
        f"the parameter {name}, which PostgreSQL does not know. {_remedy(name, known)}"
        for name in re.findall(r"[?&]([A-Za-z_.-]{1,40})=", url.rpartition("@")[2])
        if name not in known
    ]
    if faults:
        return "has " + " It also has ".join(faults)
    return (
        f"is not a PostgreSQL URL. Write {_FORM}, "
        "with any special characters of the password percent-encoded."
    )


def _remedy(name: str, known: list[str]) -> str:
    meant = closest(name.lower(), known)
    remedies = (remedy for names, remedy in _FOREIGN.items() if re.fullmatch(names, name.lower()))
    return next(remedies, f"Did you mean {meant}?" if meant else "Remove it.")
