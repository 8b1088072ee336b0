"""An argument that Python itself cannot turn into text, or into a path, gets Stepmeter's own error."""

from functools import reduce

import pytest

from stepmeter import InvalidRequest, UsageRequest
from stepmeter.billing.selling import catalog


async def test_a_number_or_list_too_large_to_print_is_refused_by_name(meter):
    await meter.organizations.create("acme")
    usage = {"organization_id": "acme", "provider": "openai", "model": "m"}
    calls = [
        ("plan", lambda value: meter.organizations.create("globex", plan=value)),
        ("pack", lambda value: catalog.pack_on_sale(meter.settings, value)),
        ("provider", lambda value: meter.models.list(provider=value)),
        ("model", lambda value: meter.models.set_default("acme", "llm", value)),
        ("reason", lambda value: meter.quota("acme").grant(5, reason=value)),
        ("idempotency_key", lambda value: meter.usage.track_usage_batch([], idempotency_key=value)),
        ("idempotency_key", lambda key: meter.usage.track_usage(UsageRequest(**usage, idempotency_key=key))),
    ]
    for value in (10**5000, reduce(lambda inner, _: [inner], range(100_000), [])):
        for name, call in calls:
            with pytest.raises(InvalidRequest, match=f"`{name}` must"):
                await call(value)


@pytest.mark.parametrize("path", ["a\0b", "a\ud800"], ids=["NUL", "half a character"])
async def test_so_is_a_path_that_no_file_can_have(meter, path):
    with pytest.raises(InvalidRequest, match="cannot be the name of a file"):
        await meter.organizations.import_csv(path)
