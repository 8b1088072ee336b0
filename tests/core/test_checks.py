from uuid import UUID

import pytest

from stepmeter import InvalidRequest
from stepmeter.core import checks


@pytest.mark.parametrize("check", [checks.organization_id, checks.user_id])
def test_an_id_is_text_an_int_or_a_uuid(check):
    assert [check(each) for each in (0, 42, "42", UUID(int=10))] == [
        "0",
        "42",
        "42",
        "00000000-0000-0000-0000-00000000000a",
    ]
    for wrong in (True, 4.0, b"42", 10**5000):
        with pytest.raises(InvalidRequest):
            check(wrong)


@pytest.mark.parametrize("slip", ["initech ", " initech", "initech\n", "\ufeffinitech", "undefined"])
def test_an_id_that_is_probably_a_slip_is_kept_and_warned_of_once(slip, caplog):
    assert [checks.organization_id(each) for each in (slip, slip, "ini tech")] == [slip, slip, "ini tech"]
    [warning] = caplog.messages
    assert repr(slip) in warning


def test_a_stripe_customer_that_is_probably_none_is_warned_of(caplog):
    for customer in (" cus_123", "sub_123", "ann@example.com", "sk_live_123"):
        assert checks.stripe_customer(customer) == customer.strip()
    subscription, address, key = caplog.messages
    assert "a subscription's id" in subscription and "an e-mail address" in address and "sk_live" not in key
