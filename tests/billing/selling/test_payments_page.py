"""The operator's page of open payments."""

import pytest

from stepmeter.web import create_app
from tests.web.pages import link_of, notice_of, open_page, send, text_of, words
from tests.web.serving import TOKEN, serving


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STEPMETER_API_TOKEN": TOKEN}


async def test_an_operator_pauses_collection_cancels_an_invoice_and_resumes(owing, meter):
    async with serving(create_app(meter)) as visitor:
        running = await open_page(visitor, "/payments")
        await send(visitor, running, {"change": "pause"}, reason="Checking the books")
        late = await send(visitor, running, {"change": "pause"}, reason="From another tab")
        assert "was paused already" in notice_of(late)
        await owing.collect()
        assert "Checking the books" in await words(visitor, "/")

        page = await open_page(visitor, link_of(await open_page(visitor, "/organizations/acme"), "Manage"))
        assert "$1.50 from acme Pending Overage of 150 credits" in text_of(page)
        cancelled = await send(visitor, page, {"change": "cancel"}, reason="Our outage")
        assert notice_of(cancelled) == "The payment was cancelled."
        assert "had ended already" in notice_of(
            await send(visitor, page, {"change": "cancel"}, reason="Again")
        )
        await send(visitor, cancelled, {"change": "resume"})

    await owing.collect()
    assert (owing.charged(), (await meter.billing.collection_status()).is_paused) == ([], False)
