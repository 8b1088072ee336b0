"""`make lint` finds an import circle wherever its last import hides."""

import pytest
from grimp import build_graph

from tests.import_circles import NoCircles


@pytest.mark.parametrize(
    ("source", "circle"),
    [
        ("import json", set()),
        ("def later():\n    from shop import cart", {"shop.cart", "shop.price"}),
        ("if TYPE_CHECKING:\n    from shop.cart import Cart", {"shop.cart", "shop.price"}),
        ("from shop import Cart", {"shop", "shop.cart", "shop.price"}),
    ],
)
def test_the_modules_of_a_circle_are_named(tmp_path, monkeypatch, source, circle):
    (tmp_path / "shop").mkdir()
    files = {"__init__": "from shop.cart import Cart", "cart": "from shop import price", "price": source}
    for name, text in files.items():
        (tmp_path / "shop" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)

    check = NoCircles("No circles", {}, {}).check(build_graph("shop", cache_dir=None), verbose=False)

    assert (check.kept, set(check.metadata.get("circle", ()))) == (not circle, circle)
