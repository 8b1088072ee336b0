"""Chromium. A test fails on any error in the console and on any request to another host."""

import re
import shutil

import pytest
from playwright.async_api import async_playwright, expect

CHROMIUM = shutil.which("chromium")
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
CHART = "Object.fromEntries(Chart.getChart('chart').data.datasets.map(each => [each.label, each.data]))"

expect.set_options(timeout=30_000)


def elsewhere(origin):
    """The same server, as a browser sees another site."""
    return str(origin).replace("127.0.0.1", "localhost")


@pytest.fixture
async def page(visitor):
    if CHROMIUM is None:
        pytest.skip("needs chromium on PATH")
    origin, problems = str(visitor.base_url), []
    own = (origin, elsewhere(origin), "data:")

    def on_console(message):
        if message.type == "error" and not re.search("status of (403|422)", message.text):
            problems.append(message.text)

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = await browser.new_page(base_url=origin)
        page.on("console", on_console)
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda sent: sent.url.startswith(own) or problems.append(sent.url))
        yield page
        await browser.close()
    assert not problems, problems


async def texts(page, selector):
    return [" ".join(text.split()) for text in await page.locator(selector).all_inner_texts()]


async def follow(page, name):
    await page.get_by_role("link", name=name, exact=True).click()
    await page.wait_for_load_state()


async def fits_a_phone(page):
    assert await page.evaluate("document.documentElement.scrollWidth") == 360
    assert await page.evaluate("[...document.querySelectorAll('.card')].every(c => c.scrollWidth < 360)")
