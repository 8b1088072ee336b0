"""Imported use takes no money. `acme` has 1,000 credits on starter, with overage, since 10 January."""


async def load(meter, used):
    await meter.organizations.import_csv(f"id,plan,used,extra_credits\nacme,starter,{used},0".encode())


async def test_imported_use_is_never_invoiced_as_overage(customer, meter):
    await load(meter, 1600)
    await customer.spend(150)
    await customer.renew(2)
    await customer.collect()
    assert [each.credits for each in await meter.billing.payments("acme")] == [150]
    assert await meter.audit() == []


async def test_a_top_up_waits_for_the_first_call_after_the_import(customer, meter):
    await customer.agree()
    await load(meter, 950)
    await customer.collect()
    assert customer.charged() == []

    await customer.spend(1)
    await customer.collect()
    assert customer.charged() == [1000]


async def test_a_top_up_that_reconcile_finds_from_before_the_import_is_not_granted_again(short, meter, books):
    await short.collect()
    # The database is as empty as a new one.
    books.sql("DELETE FROM stepmeter.organizations")
    books.sql("DELETE FROM stepmeter.stripe_tombstones")
    books.set_clock("2027-01-16T00:00Z")
    await meter.organizations.import_csv(
        b"id,plan,used,extra_credits,stripe_customer_id\nacme,starter,901,700,cus_acme"
    )

    assert (await meter.billing.reconcile()).rebuilt_payments == 1
    assert ((await short.quota.status()).extra_remaining, await short.states()) == (700, ["paid"])
    assert await meter.audit() == []
