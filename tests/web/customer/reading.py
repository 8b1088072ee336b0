"""Reads parts of a customer's page."""

import re
from html import unescape

from tests.web.pages import open_page

STRIPES_IDS = re.compile(r"\b(?:sub|price|cus|in|pi|cs|pm|evt|ch)_\w+")


async def part(visitor, link, id):
    """The words of one part of the page, or None if it has no such part."""
    html = (await open_page(visitor, link)).text
    found = re.search(rf'<(\w+)[^>]* id="{id}">(.*?)</\1>', html, re.DOTALL)
    return found and " ".join(unescape(re.sub(r"<[^>]*>", " ", found[2])).split())
