"""Who may send the pages' forms, and what a customer's link shows."""

import hashlib
import re
import time

import pytest
from itsdangerous import URLSafeSerializer

from stepmeter.web import changes, customer_link, operator_link, revoke_links
from tests.reports.history import call, track
from tests.web.serving import BEARER, TOKEN

PAGE = "/organizations/acme"
GRANT = {"change": "grant", "credits": "1,000", "reason": "Sorry"}


def released_pass(meter, purpose, subject):
    """As release 0.1 signed them."""
    secret = f"{meter.settings.secrets.encryption_keys[0].get_secret_value()}:{TOKEN}"
    signer = {"key_derivation": "hmac", "digest_method": hashlib.sha256}
    serializer = URLSafeSerializer(secret, salt=f"stepmeter {purpose}", signer_kwargs=signer)
    return serializer.dumps([subject, int(time.time()) + 3600])


async def hidden(visitor, **options):
    page = await visitor.get(PAGE, **options)
    return dict(re.findall(r'name="(proof|once)" value="([^"]*)', page.text))


@pytest.fixture(autouse=True)
async def acme(meter):
    await meter.organizations.create("acme")


async def test_a_form_counts_only_from_its_own_sessions_page_and_only_once(meter, visitor, books):
    await visitor.post("/sign-in", data={"token": TOKEN})
    others = await hidden(visitor)
    await visitor.post("/sign-in", data={"token": TOKEN})
    own, before = await hidden(visitor), books.dump()

    for path in (PAGE, "/stripe-events"):
        for fields, headers in [
            *(({}, {}), (others, {}), ({}, BEARER), (own, BEARER)),
            *((own, {"Sec-Fetch-Site": site}) for site in ("cross-site", "same-site")),
        ]:
            assert (await visitor.post(path, data=GRANT | fields, headers=headers)).status_code == 403
    assert books.dump() == before

    assert [(await visitor.post(PAGE, data=GRANT | own)).status_code for _ in range(2)] == [303, 303]
    by_proxy = GRANT | await hidden(visitor, headers=BEARER)
    assert (await visitor.post(PAGE, data=by_proxy, headers=BEARER)).status_code == 303
    for expiry in ("Never", "2099-01-01"):
        assert (await visitor.post(PAGE, data=GRANT | own | {"expires_at": expiry})).status_code == 303
    grants = await meter.quota("acme").grants()
    assert [grant.expires_at and grant.expires_at.year for grant in grants] == [2099, None, None, None]


async def test_the_last_releases_sessions_and_links_only_read(meter, visitor, books):
    await visitor.get(operator_link(meter))
    form, before = GRANT | await hidden(visitor), books.dump()
    sessions = [released_pass(meter, "session", "operator")]
    for link in (
        f"/sign-in?sig={released_pass(meter, 'sign-in', '/')}",
        operator_link(meter, read_only=True),
    ):
        sessions.append((await visitor.get(link)).cookies["stepmeter_session"])
    visitor.cookies.clear()

    for session in sessions:
        cookie = {"Cookie": f"stepmeter_session={session}"}
        page = await visitor.get(PAGE, headers=cookie)
        assert (page.status_code, "Grant credits" in page.text) == (200, False)
        assert "only reads" in (await visitor.post(PAGE, data=form, headers=cookie)).json()["message"]
    for sig in (released_pass(meter, "customer", "acme"), customer_link(meter, "acme").partition("=")[2]):
        assert "is read-only" in (await visitor.get(f"/customer?sig={sig}")).text
        assert (
            await visitor.post(f"/customer/billing?sig={sig}", data={"change": "portal"})
        ).status_code == 403
        assert (await visitor.get(f"/customer/top-up?sig={sig}")).status_code == 403
    assert books.dump() == before


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        (GRANT | {"reason": " "}, "Give a reason"),
        (GRANT | {"expires_at": "soon"}, "is not a date"),
        (GRANT | {"change": "plan", "plan": "free", "limit": "5"}, "no allowance of its own"),
        (GRANT | {"change": "revoke", "grant_id": "7"}, "has no grant 7"),
    ],
)
async def test_a_refused_form_names_the_cause_and_changes_nothing(visitor, books, fields, problem):
    await visitor.post("/sign-in", data={"token": TOKEN})
    before = books.dump()

    page = await visitor.post(PAGE, data=fields | await hidden(visitor))

    assert (page.status_code, problem in page.text, books.dump() == before) == (422, True, True)


async def test_odd_text_in_any_field_is_refused_or_kept_as_text(visitor):
    await visitor.post("/sign-in", data={"token": TOKEN})
    own = await hidden(visitor)
    fields = ("credits", "reason", "expires_at", "grant_id", "plan", "limit", "user_id", "name", "event_id")
    queries = ("search", "offset", "user", "before", "grants_before", "incidents_before", "budgets_after")

    for odd in ("a\0<b>", "9" * 30, "0001-01-01T00:00+14:00"):
        for change in changes.CHANGES:
            for name in ("reason", None):
                form = GRANT | own | {"change": change} | dict.fromkeys([name] if name else fields, odd)
                assert (await visitor.post(PAGE, data=form)).status_code in (303, 422), form
        assert (await visitor.post("/stripe-events", data=form)).status_code == 422
        for name in queries:
            for path in ("/", "/runs") if name in ("search", "offset") else (PAGE,):
                page = await visitor.get(path, params={name: odd})
                assert page.status_code in (200, 422) and "\0<b>" not in page.text, (path, name)


async def test_revoking_ends_one_organizations_earlier_links_for_good(meter, visitor):
    await meter.organizations.create("other")
    earlier = [
        customer_link(meter, "acme", billing=True),
        f"/customer?sig={released_pass(meter, 'customer', 'acme')}",
    ]
    earlier.append(earlier[0].replace("?", "/usage.csv?"))
    others = customer_link(meter, "other")

    await revoke_links(meter, "acme", reason="Posted in a forum")
    assert (await meter.quota("acme").history())[0].cause.endswith(": Posted in a forum")
    await meter.organizations.delete("acme")
    await meter.organizations.create("acme")

    statuses = [
        (await visitor.get(link)).status_code for link in (*earlier, others, customer_link(meter, "acme"))
    ]
    assert statuses == [403, 403, 403, 200, 200]


@pytest.mark.parametrize(
    "shown",
    [
        set(),
        pytest.param({"7.77"}, marks=pytest.mark.stepmeter(customer_page={"show_costs": True})),
        pytest.param({"whiner"}, marks=pytest.mark.stepmeter(customer_page={"show_reasons": True})),
    ],
)
async def test_a_customer_sees_costs_and_reasons_only_if_a_setting_says_so(meter, visitor, shown):
    quota, reason = meter.quota("acme"), "A whiner: keep quiet"
    await track(meter, call(cost="7.77"))
    await quota.revoke((await quota.grant(5, reason=reason)).id, reason=reason)
    await quota.upgrade_to_paid(plan="starter", reason=reason)
    await quota.set_user_budget(3, user_id="ann", reason=reason)
    await revoke_links(meter, "acme", reason=reason)
    link = customer_link(meter, "acme")

    page, csv = [(await visitor.get(each)).text for each in (link, link.replace("?", "/usage.csv?"))]

    assert {word for word in ("7.77", "whiner") if word in page} == shown
    assert ("7.77" in csv) == ("cost" in csv) == ("7.77" in shown)
    assert len({line.count(",") for line in csv.splitlines()}) == 1
    assert "7.77" in (await visitor.get(f"{PAGE}/usage.csv", headers=BEARER)).text
