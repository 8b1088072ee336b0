"""Holds the manual's page on the HTTP API against the API itself."""

import json
import re

from stepmeter.web import create_app
from tests.billing.account import day
from tests.test_docs import ROOT, blocks

[PAGE] = ROOT.glob("docs/**/http-api.md")
HOLD_IN_THE_PAGE = "a9ea010fdcffe56b05ff15a36f295b80"


def fields_of(operation, schemas):
    """The names in the query and the body, but for those of paging and the query's form of the id."""
    names = {each["name"] for each in operation.get("parameters", ()) if each["in"] == "query"} - {"id"}
    for body in re.findall(r'schemas/(\w+)"', json.dumps(operation.get("requestBody"))):
        names |= set(schemas[body]["properties"])
    return names - ({"cursor", "limit"} if "cursor" in names else set())


async def test_every_route_is_listed_with_its_fields(meter):
    text, schema = PAGE.read_text(), create_app(meter).openapi()
    groups = dict(re.findall(r"^\| (\*\w+\*) \| (.*) \|$", text, re.MULTILINE))
    listed = {}
    for route, cell in re.findall(r"^\| `([A-Z]+ [/…][^`]*)` \|([^|]*)\|.*\|$", text, re.MULTILINE):
        spelled_out = re.sub(r"\*\w+\*", lambda group: groups[group[0]], cell)
        listed[route.replace("…", "/organizations/{organization}")] = set(re.findall(r"`(\w+)", spelled_out))

    assert listed == {
        f"{method.upper()} {path.removeprefix('/api/v1')}": fields_of(each, schema["components"]["schemas"])
        for path, operations in schema["paths"].items()
        for method, each in operations.items()
        if path.startswith("/api/v1")
    }


async def test_each_example_gets_the_reply_that_is_shown(api, books):
    books.set_clock(day(1, 10))
    examples, hold_id = blocks(PAGE, "http"), HOLD_IN_THE_PAGE
    assert len(examples) > 10
    for request, shown in zip(examples[::2], examples[1::2], strict=True):
        line, _, body = request.replace(HOLD_IN_THE_PAGE, hold_id).partition("\n\n")
        method, path = line.split()
        reply = await api.request(method, path.removeprefix("/api/v1"), json=json.loads(body or "null"))
        if path.endswith("/holds"):
            hold_id = reply.json()["id"]

        status, _, expected = shown.replace(HOLD_IN_THE_PAGE, hold_id).partition("\n\n")
        # The clock goes on running, so only the day of a time is compared.
        got, wanted = (json.loads(re.sub(r"T\d\d:[\d:.]+Z", "", each)) for each in (reply.text, expected))
        assert (str(reply.status_code), {name: got[name] for name in wanted}) == (status.split()[1], wanted)
