"""Reads the pages and sends their forms over HTTP, as a browser would."""

import re
from html import unescape

from tests.web.serving import BEARER, HTML

_FORM = re.compile(r'<form [^>]*method="post" action="([^"]*)">(.*?)</form>', re.DOTALL)


def text_of(response):
    main = response.text.partition("<main>")[2]
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", main)).split())


async def open_page(visitor, path, status=200):
    response = await visitor.get(path, headers=BEARER | HTML)
    assert response.status_code == status, text_of(response)
    return response


async def words(visitor, path="/organizations/acme", status=200):
    return text_of(await open_page(visitor, path, status))


def form_of(page, **hidden):
    """The address of the page's form with these hidden values, and what it would send as it stands."""
    for action, html in _FORM.findall(page.text):
        inputs = re.findall(r'<input[^>]* name="(\w+)"[^>]* value="([^"]*)"', html)
        selects = re.findall(r'<select name="(\w+)"(?:(?!</select>).)*?value="([^"]*)" selected', html, re.S)
        fields = {name: unescape(value) for name, value in inputs + selects}
        if hidden.items() <= fields.items() and "once" in fields:
            return unescape(action), fields
    raise AssertionError(f"The page has no form with {hidden}.")


async def send(visitor, page, hidden, **typed):
    """Fills in one of the page's forms, and returns the page that follows."""
    action, fields = form_of(page, **hidden)
    return await visitor.post(action, data=fields | typed, headers=BEARER | HTML, follow_redirects=True)


def problems_of(page):
    return {name: unescape(text) for name, text in re.findall(r'id="problem-(\w+)">([^<]*)', page.text)}


def notice_of(page):
    return unescape("".join(re.findall(r'role="status">([^<]*)', page.text)))


def link_of(page, name):
    return unescape(re.search(rf'<a [^>]*href="([^"]*)"[^>]*>(?:<bdi>)?{re.escape(name)}<', page.text)[1])
