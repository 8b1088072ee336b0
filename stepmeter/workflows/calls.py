"""Takes a step from the line that asks for it, where its payer is known."""

from collections.abc import Callable, Coroutine
from functools import partial, update_wrapper
from typing import Any, TypeVar, cast

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.patches import as_coroutine_function
from stepmeter.workflows.blocks import Block
from stepmeter.workflows.covering import wants_fresh
from stepmeter.workflows.payer import current_payer
from stepmeter.workflows.run import noting_mistakes

FunctionT = TypeVar("FunctionT", bound=Callable[..., Coroutine[Any, Any, Any]])


def paid_where_called(function: FunctionT) -> FunctionT:
    """A coroutine's body runs where it is awaited, which may be after its `bill_to` has ended."""

    def call(*args: Any, **kwargs: Any) -> Any:
        payer, is_fresh = current_payer(), wants_fresh()
        if not (payer or is_fresh):
            return function(*args, **kwargs)
        # Made only once it runs: one that waited inside a cancelled task would warn that it never ran.
        return _called_in(partial(Block, payer, is_fresh, is_lent=True), function, args, kwargs)

    return cast(FunctionT, update_wrapper(as_coroutine_function(call), function))


def step_function(function: FunctionT) -> FunctionT:
    """Also refuses wrong arguments, as the step would refuse their wrong values."""
    paid = paid_where_called(function)

    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            function(*args, **kwargs).close()
        except TypeError as error:
            with noting_mistakes():
                raise InvalidRequest(f"{error}. Every argument after the first goes by name.") from None
        return paid(*args, **kwargs)

    return cast(FunctionT, update_wrapper(as_coroutine_function(call), function))


async def _called_in(block: Callable[[], Block], function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    with block():
        return await function(*args, **kwargs)
