"""Sequences from other projects' bug reports. They belong to the reference folder, and are read in place."""

import json
import random
import re
import threading
import time
import tomllib
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from stepmeter import Stepmeter
from stepmeter.billing.windows import months_after
from tests.billing.account import Account

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "cases" / "stripe"
SECONDS = {"s": 1, "h": 3600, "d": 86_400}

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared/cases/stripe is absent")


def timed(text, now):
    def seconds(match):
        moment = now
        for amount, unit in re.findall(r"([+-]\d+)(mo|s|h|d)", match[1]):
            if unit == "mo":
                excess = max(datetime.fromtimestamp(moment, UTC).day - 28, 0)
                moment = months_after(moment - 86_400 * excess, int(amount))
            else:
                moment += int(amount) * SECONDS[unit]
        return str(moment)

    return re.sub(r'"now((?:[+-]\d+(?:mo|s|h|d))*)"', seconds, text)


@contextmanager
def serving(replies):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            queue = replies.get(self.path.partition("?")[0], [[200, {"data": []}]])
            status, reply = queue.pop(0) if len(queue) > 1 else queue[0]
            self.send_response_only(status)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def shuffled(steps, draw):
    """What lies between two spendings comes in another order, and then everything so far comes again."""
    result, stretch = [], []
    for step in [*steps, None]:
        if step and "type" in step:
            stretch.append(step)
            continue
        seen = [each for each in result if "type" in each] + stretch
        result += stretch[::-1] + draw.sample(seen, len(seen)) + ([step] if step else [])
        stretch = []
    return result


async def test_each_case_ends_as_expected_in_any_order(meter, books, configure, short_waits):
    now, failures = int(time.time()), {}
    for path in sorted(FOLDER.glob("*.json")):
        for is_shuffled in (False, True):
            for table in ("organizations", "stripe_subjects", "stripe_tombstones"):
                books.sql(f"DELETE FROM stepmeter.{table}")
            case = json.loads(timed(path.read_text(), now))
            with serving(case.get("stripe_api", {})) as url:
                key = {"STRIPE_API_KEY": "sk_test_cases"} if "stripe_api" in case else {}
                config = tomllib.loads(case["config"].replace("STAND_IN", url))
                async with Stepmeter(configure(key, **config)) as own:
                    steps = (
                        shuffled(case["events"], random.Random(path.stem)) if is_shuffled else case["events"]
                    )
                    if (found := await outcome(own, books, case, steps)) != case["expect"]:
                        failures[path.stem, is_shuffled] = found
    assert failures == {}


async def outcome(meter, books, case, steps):
    for name, details in case["organizations"].items():
        await meter.organizations.create(name, **details)
    for step in steps:
        if "reconcile" in step:
            await meter.billing.reconcile()
        elif "spend" in step:
            for name, credits in step["spend"].items():
                await Account(meter, books, name).spend(credits)
        else:
            await Account(meter, books).receive(step)
    found = {}
    for name, expected in case["expect"].items():
        status = vars(await meter.quota(name).status())
        found[name] = {k: v.timestamp() if isinstance(v := status[k], datetime) else v for k in expected}
    return found
