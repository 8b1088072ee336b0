"""The manual's table of limits has the numbers that the code has."""

import csv
import re
import sys
from pathlib import Path

from stepmeter import Settings
from stepmeter.accounts import credentials
from stepmeter.activities import publisher, room
from stepmeter.billing import api, webhook
from stepmeter.core import checks, nesting, text, wire
from stepmeter.db import analytics_margins, runs
from stepmeter.integrations import call
from stepmeter.ledger import incidents, usage
from stepmeter.providers import failures, gateway, keys, lenient, pool, tokens, validation
from stepmeter.reports import date_ranges, statistics
from stepmeter.settings import billing, checkout_options, files, variables
from stepmeter.transfer import import_file, rows, sheets
from stepmeter.web import gate, guesses, links, readers
from stepmeter.web.api import paging, spending
from stepmeter.workflows import one_off, options

MIB = 2**20
RESERVE = 100 * room._SHARED_RESERVE
PLAN = billing.Plan.model_json_schema()["properties"]
# For each row, the numbers of its "Limit" cell in order. A row with none describes somebody else's limit.
LIMITS = {
    "A step's new input": [wire.MAX_PAYLOAD_BYTES],
    "An embedding step's vectors": [wire.MAX_PAYLOAD_BYTES],
    "Texts in one embedding call": [validation.MAX_TEXTS, validation.MAX_GEMINI_TEXTS],
    "`dimensions`": [validation.MAX_DIMENSIONS],
    "Nesting of a step's schemas, tools and options": [nesting.MAX_LEVELS],
    "Nesting of the invoke workflow's input": [one_off._MOST_LEVELS],
    "A schema in strict mode": [],
    "Fallbacks": [options.MAX_FALLBACKS],
    "Attempts": [options.MAX_ATTEMPTS],
    "A fairness key": [options.MAX_FAIRNESS_KEY_BYTES],
    "An answer in one payload": [wire.MAX_PAYLOAD_BYTES],
    "An answer, or a `@metered` result": [
        Settings().max_history_bytes / MIB,
        room._RESERVE_BYTES / 1000,
        RESERVE,
    ],
    "Events in a step's run": [Settings().max_history_events, room._RESERVE_EVENTS, RESERVE],
    "A `@metered` result whose caller does not know that it is metered": [room._USUAL_PAYLOAD_LIMIT / MIB],
    "A provider's reply to a step": [gateway.MAX_REPLY_BYTES / MIB],
    "Nesting of a provider's reply": [nesting.MAX_LEVELS],
    "Nesting of a tool call's arguments": [lenient._MAX_DEPTH],
    "An integer in a provider's reply": [sys.int_info.default_max_str_digits],
    "A token count in a reply": [lenient.MAX_COUNT],
    "The cost that a host states for a call": [tokens._MAX_COST_USD],
    "The text that one step streams": [publisher.MAX_STREAMED_CHARS],
    "Readers of one run": [],
    "An SDK's stream that nobody reads": [call.LONGEST_UNREAD_SECONDS / 60],
    "Connections to one host, for each event loop": [pool.MAX_LANES_PER_HOST * pool.CONNECTIONS_PER_LANE],
    "A provider's `Retry-After`": [
        failures._LONGEST_WAIT.seconds / 60,
        failures.MAX_RETRY_DELAY.seconds / 60,
    ],
    "An API key": [keys.MAX_KEY_CHARS],
    "An organization's own keys": [credentials.MAX_KEYS],
    "An organization's id": [text.MAX_LABEL_CHARS],
    "A user id, team or source": [text.MAX_LABEL_CHARS],
    "Credits, or a quantity": [*{checks.MAX_CREDITS, checks.MAX_QUANTITY}],
    "The reason for a change": [checks.MAX_REASON_BYTES],
    "The year of a date": [checks.YEARS[0], checks.YEARS[-1]],
    "Patterns in a list of models": [checks.MAX_PATTERNS],
    "Requests in one `track_usage_batch`": [usage.MAX_BATCH],
    "Records in a page, in Python": [checks.MAX_PAGE],
    "The span of a report": [date_ranges.MAX_DAYS],
    "Groups in usage statistics": [statistics.MAX_GROUPS],
    "Entries that explain one workflow": [checks.MAX_PAGE],
    "Models, or features, in the margins": [analytics_margins.MAX_NAMES],
    "A search for a part of a run's id": [runs.RECENT],
    "An organization's rows of refusals and failures": [incidents._ROWS_BY_RUN, incidents._ROWS_BY_USER],
    "A file to import": [import_file.MAX_BYTES, import_file.MAX_ROWS],
    "The line of the file's header": [sheets.MAX_TITLE_LINES],
    "A cell": [csv.field_size_limit(), rows.MAX_LOTS],
    "A body of the API, or a form": [gate.MAX_BODY_BYTES],
    "Nesting and digits in JSON": [],
    "Records in a page of the API": [paging.MAX_ITEMS],
    "The time that a hold lasts": [spending._LONGEST_HOLD_SECONDS / 3600],
    "A reason in a form": [readers._MAX_REASON_BYTES],
    "An operator's name in a link": [links._MAX_NAME_BYTES],
    "Wrong tokens from one address": [*guesses.FROM_ONE_ADDRESS.values()],
    "Wrong tokens from all unknown addresses": [*guesses.FROM_ALL_STRANGERS.values()],
    "A webhook's body": [webhook.MAX_BODY_BYTES / MIB],
    "The age of a webhook's signature": [webhook._TOLERANCE_SECONDS / 60],
    "Further options for Checkout": [checkout_options._MAX_DEPTH, checkout_options._MAX_CHARACTERS],
    "Stripe's own rate limit": [len(api.RATE_LIMIT_WAITS_SECONDS)],
    "`stepmeter.toml` or `.env`": [files.MAX_FILE_BYTES],
    "Variables in a `.env` that uses `${NAME}`": [files.MAX_DOTENV_VARIABLES],
    "What its references add": [files.MAX_FILE_BYTES],
    "Blanks in a row in `.env`, or `${` without `}`": [files.MAX_RUN],
    "A secret": [variables.MAX_VARIABLE_CHARS],
    "Nesting of the settings": [files.MAX_NESTING],
    "A whole number in the settings": [files.MAX_DIGITS],
    "A price in dollars": [checks.MAX_CREDITS],
    "A plan's rules": [PLAN[rules]["anyOf"][0]["maxItems"] for rules in ("refills", "caps")],
}


def test_every_row_of_the_table_has_the_numbers_of_the_code():
    page = (Path(__file__).parents[1] / "docs/reference/size-limits.md").read_text()
    _headings, *table = re.findall(r"^\| \w+ \| (.+?) \| (.+?) \| .+ \|$", page, re.MULTILINE)
    stated = {
        what: [int(number.replace(",", "")) for number in re.findall(r"\d+(?:,\d{3})*", limit)]
        for what, limit in table
    }
    assert stated == LIMITS
