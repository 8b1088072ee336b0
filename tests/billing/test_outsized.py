"""A signed event with an outsized value in any field is read within bounds, or refused by name."""

import json
from contextlib import suppress

import pytest

from stepmeter.billing.payloads import UnreadablePayload, read_event, read_object
from stepmeter.testing.stripe import thin_event
from tests.billing.account import START, paid, subscribed

OUTSIZED = [10**4000, float("inf"), "9" * 5000, "1e999999", json.loads("[" * 500 + "]" * 500)]


def spoilt(value):
    """Yields copies of `value` that each have one part replaced."""
    yield from OUTSIZED
    if isinstance(value, dict):
        yield from (value | {key: other} for key, part in value.items() for other in spoilt(part))
    elif isinstance(value, list) and value:
        yield from ([other, *value[1:]] for other in spoilt(value[0]))


@pytest.mark.parametrize("event", [subscribed(), paid(START), thin_event(subscribed())])
def test_no_outsized_value_reaches_a_fact(event):
    sizes = []
    for payload in spoilt(event):
        with suppress(UnreadablePayload):
            if read := read_event(payload):
                sizes.append(len(json.dumps(read.to_store(), allow_nan=False)))
    assert 0 < max(sizes) < 4000


def test_a_tax_above_the_payment_counts_as_absent():
    metadata = {"stepmeter": "top_up", "stepmeter_tax": "9" * 200}
    intent = {"id": "pi_1", "amount": 500, "status": "succeeded", "metadata": metadata}
    assert read_object("payment_intent", intent).net == 500
