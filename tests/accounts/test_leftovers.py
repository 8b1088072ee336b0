"""Forgetting a user says what may still name them."""

import pytest

from tests.books import spend

ANN = "ann@example.com"
ALWAYS = ["kept_answers", "temporal_histories", "copies", "later_calls"]


@pytest.fixture
async def quota(meter):
    await meter.organizations.create("acme")
    return meter.quota("acme")


async def test_what_stepmeter_clears_itself_or_another_organization_holds_is_not_listed(meter, quota):
    await spend(meter, 1, user_id=ANN)
    await quota.set_user_budget(5, user_id=ANN)
    await meter.organizations.create("globex", name=ANN)
    await meter.quota("globex").grant(5, reason=ANN)

    assert [each.kind for each in await meter.organizations.forget_user("acme", ANN)] == ALWAYS


async def test_typed_reasons_are_counted_and_those_with_the_users_id_are_named(meter, quota):
    naming = await quota.grant(5, reason="Goodwill for Ann@Example.com")
    await quota.grant(5, reason="Goodwill for Ann Smith")
    await spend(meter, 1, user_id=ANN, idempotency_key="export-1")
    await meter.usage.refund("acme", idempotency_key="export-1", reason=f"{ANN} complained")
    await quota.reset(reason="She asked for it")

    left = {each.kind: each for each in await meter.organizations.forget_user("acme", ANN)}

    assert list(left) == ["grant_reason", "refund_reason", "change_reason", *ALWAYS]
    assert (left["grant_reason"].ids, len(left["refund_reason"].ids)) == ((str(naming.id),), 1)
    assert "of 2 grants stays" in left["grant_reason"].message
    assert ANN not in str(left)


async def test_a_refunds_reason_can_be_edited_as_the_message_says(meter, quota, books):
    await spend(meter, 1, user_id="bob", idempotency_key="export-1")
    await meter.usage.refund("acme", idempotency_key="export-1", reason=f"{ANN} complained")
    [before, *_] = await meter.organizations.forget_user("acme", ANN)
    assert before.message.endswith("update stepmeter.entries.reason.")

    books.sql("UPDATE stepmeter.entries SET reason = 'A complaint' WHERE id = %s", int(before.ids[0]))

    [after, *_] = await meter.organizations.forget_user("acme", ANN)
    assert (after.kind, after.ids, await meter.audit()) == ("refund_reason", (), [])


@pytest.mark.parametrize(
    ("field", "label"), [("idempotency_key", "idempotency keys"), ("source_id", "sources"), ("team", "teams")]
)
async def test_a_name_that_was_built_from_the_users_id_is_listed(meter, quota, field, label):
    await spend(meter, 1, user_id=ANN, **{field: f"chat-{ANN}"})

    [found, *_] = await meter.organizations.forget_user("acme", ANN)

    assert (found.kind, found.message.rpartition(": ")[2]) == ("labels", f"{label}.")


async def test_a_workflow_id_that_was_built_from_the_users_id_is_listed(meter, quota, books):
    await spend(meter, 1, user_id="zoë")
    books.sql("UPDATE stepmeter.journal SET workflow_id = %s", "chat-zoë-1".encode())

    [found, *_] = await meter.organizations.forget_user("acme", "zoë")

    assert found.message.endswith(": workflow ids.")


async def test_a_run_from_before_the_books_is_listed(meter, quota, books):
    """Of such a run, only its row in the list of runs stays once the journal is pruned."""
    books.sql("INSERT INTO stepmeter.runs VALUES (now(), 1, 1, 'acme', 'default', %s, 'r')", ANN.encode())

    [found, *_] = await meter.organizations.forget_user("acme", ANN)

    assert found.message.endswith(": workflow ids.")


async def test_another_spelling_of_the_id_a_teams_budget_and_a_pooled_key_are_listed(meter, quota):
    await spend(meter, 1, user_id="Ann@Example.com")
    await quota.set_team_budget(5, team=f"{ANN}'s team")
    await meter.credentials("acme").set_key("openai", "sk-" + "k" * 30, pool_name=ANN, check=False)

    [found, *_] = await meter.organizations.forget_user("acme", ANN)

    assert found.message.endswith(": teams, other users' ids, the names of pooled keys.")
