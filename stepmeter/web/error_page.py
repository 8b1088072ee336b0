"""The page that a person sees after an error. It says what happened, and has a way on."""

from starlette.requests import HTTPConnection
from starlette.responses import HTMLResponse

from stepmeter.web import links
from stepmeter.web.paths import own_address, own_path, with_query
from stepmeter.web.rendering import render

_TITLES = {
    403: "This is not allowed",
    404: "There is nothing here",
    405: "This address cannot be used that way",
    409: "This was sent before",
    413: "That was too much text",
    422: "That did not work",
    429: "Too many attempts",
}


def is_for_customer(request: HTTPConnection) -> bool:
    return own_path(request.scope).startswith("/customer")


def error_page(request: HTTPConnection, status: int, message: str) -> HTMLResponse:
    was_form = request.scope.get("method") == "POST"
    has_ended = is_for_customer(request) and status == 403 and not hasattr(request.state, "customer")
    consequence = None
    if was_form and status >= 500:
        consequence = "The change may not have been made. Check the page before you send it again."
    elif was_form and status != 409:
        consequence = "Nothing was changed."
    return render(
        request,
        "failure.html",
        status,
        title="This link no longer works" if has_ended else _TITLES.get(status, "Something went wrong"),
        message=message,
        consequence=consequence,
        ways_on={} if has_ended else _ways_on(request, status, was_form),
    )


def _ways_on(request: HTTPConnection, status: int, was_form: bool) -> dict[str, str]:
    """The links to offer, by their words. Only the app that made a customer's link can make another."""
    if is_for_customer(request):
        return {"Back to your usage": with_query("/customer", sig=request.query_params.get(links.PARAMETER))}
    ways = {}
    if was_form and status not in (404, 405) and own_path(request.scope) != "/sign-out":
        ways["Open the page again"] = own_address(request)
    elif status == 429 or status >= 500:
        ways["Try again"] = own_address(request)
    elif status == 422 and request.query_params.keys() - {"id"}:
        ways["Open the page without its filters"] = with_query(
            own_path(request.scope), id=request.query_params.get("id")
        )
    return ways | {"Back to the dashboard": "/"}
