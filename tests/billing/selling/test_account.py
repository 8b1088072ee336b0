"""The doctor's look at the Stripe account."""

import pytest

from stepmeter import Settings
from stepmeter.billing.selling.account import findings
from tests.billing.account import subscribed
from tests.billing.selling.conftest import PACKS, PLANS


@pytest.fixture
def examine(stripe):
    """Of an account that is in order. Returns what is not."""
    stripe.add(
        "webhook_endpoint", url="https://a.example/webhooks/stripe", status="enabled", enabled_events=["*"]
    )
    downgrades = {"conditions": [{"type": "decreasing_item_amount"}, {"type": "shortening_interval"}]}
    update = {"enabled": True, "proration_behavior": "always_invoice", "schedule_at_period_end": downgrades}
    cancel = {"enabled": True, "mode": "at_period_end", "proration_behavior": "create_prorations"}
    features = {"subscription_update": update, "subscription_cancel": cancel}
    stripe.add("billing_portal.configuration", is_default=True, features=features)
    key, sold = {"STRIPE_API_KEY": stripe.api_key}, {"plans": PLANS, "packs": PACKS}

    async def run(env=key, tax=(), **overrides):
        account = {"base_url": stripe.url, **dict(tax)}
        found = await findings(Settings.load(env=env, stripe=account, **sold | overrides))
        return [f"{each.level}: {each.message}" for each in found if each.level != "ok"]

    return run


async def test_each_fault_of_the_account_is_named_and_nothing_is_written(examine, stripe):
    stripe.before = lambda call: None if call.method == "GET" else 400
    [starter, _, _, yearly, boost], [endpoint] = stripe.objects("price"), stripe.objects("webhook_endpoint")
    update, cancel = stripe.objects("billing_portal.configuration")[0]["features"].values()
    stripe.add("webhook_endpoint", url="https://other.example", status="disabled", enabled_events=["*"])
    yearly["active"] = False
    assert await examine() == []
    assert ["Only the sweep" in each for each in await examine(sweep_interval_seconds=0)] == [True]

    for place, fault, finding in (
        (yearly, {"lookup_key": None}, 'problem: plans.starter: Stripe has no price "starter-yearly"'),
        (starter, {"active": False}, "archived"),
        (starter, {"recurring": None}, "needs a recurring price"),
        (starter, {"currency": "eur"}, "is sold in eur, in which overage has no price"),
        (starter, {"currency_options": {"usd": {}, "gbp": {}}}, "overage.currency_options.gbp"),
        (boost, {"recurring": {"interval": "month"}}, "problem: packs.boost"),
        (endpoint, {"status": "disabled"}, "no enabled webhook"),
        (endpoint, {"enabled_events": ["invoice.paid"]}, "invoice.payment_failed"),
        (update, {"enabled": False}, "cannot change a subscription"),
        (update, {"proration_behavior": "none"}, "always_invoice"),
        (update, {"schedule_at_period_end": None}, "schedule downgrades"),
        (update["schedule_at_period_end"], {"conditions": [{"type": "decreasing_item_amount"}]}, "shorter"),
        (update, {"billing_cycle_anchor": "now"}, "puts off the next refill"),
        (cancel, {"mode": "immediately"}, "cancel at the end"),
    ):
        before = dict(place)
        place.update(fault)
        assert [finding in each for each in await examine()] == [True], fault
        place.clear()
        place.update(before)


async def test_a_missing_restricted_or_refused_key_is_a_finding(examine, stripe):
    assert await examine({}, plans={}, packs={}) == []
    assert await examine({}) == ["problem: Overage and packs' prices need STRIPE_API_KEY. Set it."]
    [refused] = await examine({"STRIPE_API_KEY": "sk_test_revoked"})
    assert refused.startswith("problem: Prices were not checked. Stripe refused")
    stripe.before = lambda call: 403 if "webhook" in call.path else None
    [restricted] = await examine()
    assert restricted.startswith("warning: The webhook was not checked")
    stripe.before = lambda call: 403 if "disputes" in call.path else None
    [blind] = await examine()
    assert blind.startswith("problem: Overage or top-ups cannot be collected") and "disputes" in blind


async def test_tax_settings_that_stripe_would_refuse_or_that_are_missing_are_named(examine, stripe):
    automatic = {"automatic_tax": True}
    assert await examine(tax=automatic) == []
    [rate] = await examine(tax={"tax_rates": ["txr_of_test_mode"]})
    stripe.objects("price")[0]["tax_behavior"] = "unspecified"
    stripe.add("tax.settings", status="pending")
    pending, price = await examine(tax=automatic)
    stripe.happen(subscribed())
    stripe.objects("subscription")[0]["automatic_tax"] = {"enabled": True}
    [untaxed] = await examine()

    assert "no active tax rate" in rate
    assert "Stripe Tax is not set up" in pending
    assert '"price_starter" does not say whether it includes tax' in price
    assert untaxed.startswith("warning: Subscriptions are taxed")
