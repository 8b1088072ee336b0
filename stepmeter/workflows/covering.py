"""The ways to write `bill_to` and `fresh_answers`: in a `with`, or on a function or a generator."""

import ast
import inspect
import linecache
import traceback
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine, Generator, Iterator
from functools import cache, wraps
from types import FrameType
from typing import Any, TypeVar, cast

from temporalio import workflow

from stepmeter.core import patches
from stepmeter.core.errors import InvalidRequest
from stepmeter.workflows.blocks import Block, only, open_blocks, watch_starts

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

_ENTERING = ("__enter__", "__aenter__", "enter_context", "enter_async_context")


class Covering:
    def _new_block(self, generator: FrameType | None = None) -> Block:
        raise NotImplementedError

    def _begin(self, generator: FrameType | None = None) -> Block:
        for name in () if workflow.in_workflow() else (*patches.STREAMING_RESPONSES, patches.FLASK_STREAM):
            if name.is_imported:
                _cover_content_of(name)
        return self._new_block(generator)

    def __enter__(self) -> None:
        self._latest = self._begin(_owning_generator(inspect.currentframe()))
        if self._latest.generator:
            watch_starts(self._latest)
        self._latest.__enter__()

    def __exit__(self, *exc_info: object) -> None:
        # Tasks may share one `bill_to`, each with a block of its own.
        own = (block for block in reversed(open_blocks()) if block.maker is self)
        next(own, self._latest).__exit__()

    async def __aenter__(self) -> None:
        self.__enter__()

    async def __aexit__(self, *exc_info: object) -> None:
        self.__exit__()

    def __call__(self, function: FunctionT) -> FunctionT:
        def called(*args: Any, **kwargs: Any) -> Any:
            with (block := self._begin()):
                result = function(*args, **kwargs)
            # Another decorator may have hidden a coroutine or generator function behind a plain one.
            if inspect.iscoroutine(result):
                return _coroutine_in(block, result)
            return _covered(result, block)

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            with (block := self._begin()):
                return _covered(await function(*args, **kwargs), block)

        def iterated(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
            return (yield from called(*args, **kwargs))

        wrapper: Callable[..., Any] = awaited if inspect.iscoroutinefunction(function) else called
        if inspect.isgeneratorfunction(function):
            wrapper = iterated
        elif inspect.isasyncgenfunction(function):
            wrapper = _async_generator_in(self._new_block, function)
        return cast(FunctionT, wraps(function)(wrapper))


class fresh_answers(Covering):
    """Has an activity's retry ask the model again, and pay again, where it would get the same answer.

    It covers the SDK calls in the block, or in a workflow, those of the activities that the block starts.
    """

    def _new_block(self, generator: FrameType | None = None) -> Block:
        return Block(is_fresh=True, maker=self, generator=generator)


def wants_fresh() -> bool:
    return any(block.is_fresh for block in open_blocks())


@cache
def _cover_content_of(response: patches.Name) -> None:
    """A web framework reads a response's generator after the blocks around the `return` have ended."""

    def covering(original: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(original)
        def called(*args: Any, **kwargs: Any) -> Any:
            if open_blocks():
                args = tuple(map(_covered_content, args))
                kwargs = {name: _covered_content(each) for name, each in kwargs.items()}
            return original(*args, **kwargs)

        return called

    if response is patches.FLASK_STREAM:
        patches.wrap_in_place(response, covering)
    else:
        response.replace(covering(response.find()))


def _covered_content(content: Any) -> Any:
    """A response also takes a generator's function, and a lazy iterator such as `map` or `chain` makes."""
    if inspect.isgeneratorfunction(content) or inspect.isasyncgenfunction(content):
        block = Block()
        return wraps(content)(lambda *args, **kwargs: _covered(content(*args, **kwargs), block))
    # An iterator that can be closed, such as a file, must reach the framework as it is.
    if isinstance(content, Iterator) and not hasattr(content, "close"):
        content = (each for each in content)
    elif isinstance(content, AsyncIterator) and not (hasattr(content, "close") or hasattr(content, "aclose")):
        content = (each async for each in content)
    return _covered(content, Block()) if _is_generator(content) else content


def _is_generator(value: object) -> bool:
    return inspect.isgenerator(value) or inspect.isasyncgen(value)


def _covered(value: Any, block: Block) -> Any:
    """Has a generator run inside a block. Any other value is returned as it is."""
    if type(value) is tuple and value and _is_generator(value[0]):  # A Flask view's body and status.
        return (_covered(value[0], block), *value[1:])
    if inspect.isasyncgen(value):
        return _async_generator_in(lambda: block, lambda: value)()
    return _generator_in(block, value) if inspect.isgenerator(value) else value


async def _coroutine_in(block: Block, coroutine: Coroutine[Any, Any, Any]) -> Any:
    block.has_ended = False
    with block:
        return _covered(await coroutine, block)


def _generator_in(block: Block, generator: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
    """Like `yield from`, but the block is in place only while the generator runs."""
    blocks, block.has_ended = [*block.around, block], False
    resume: Callable[[Any], Any] = generator.send
    sent: Any = None
    try:
        while True:
            try:
                with only(blocks):
                    item = resume(sent)
            except StopIteration as stop:
                return stop.value
            try:
                resume, sent = generator.send, (yield item)
            except BaseException as error:  # Also the `GeneratorExit` of `close`.
                resume, sent = generator.throw, error
    finally:
        block.has_ended = True


def _async_generator_in(
    new_block: Callable[[], Block], function: Callable[..., AsyncGenerator[Any, Any]]
) -> Callable[..., AsyncGenerator[Any, Any]]:
    """The same for an async generator. It returns a function, because those have no `yield from`."""

    async def iterated(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        block, generator = new_block(), function(*args, **kwargs)
        blocks, block.has_ended = [*block.around, block], False
        resuming = generator.asend(None)
        try:
            while True:
                try:
                    with only(blocks):
                        item = await resuming
                except StopAsyncIteration:
                    return
                try:
                    resuming = generator.asend((yield item))
                except BaseException as error:
                    resuming = generator.athrow(error)
        finally:
            block.has_ended = True

    return iterated


def _owning_generator(entering: FrameType | None) -> FrameType | None:
    """The generator whose block is being entered, or None if the block is for the generator's caller.

    A generator that runs inside an `__enter__` is a context manager, and lends its block to its user.
    """
    owner = lender = None
    for frame, _ in traceback.walk_stack(entering):
        if frame.f_code.co_flags & (inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR):
            owner = owner or frame
        elif frame.f_code.co_name in _ENTERING:
            owner, lender = None, owner or lender
        else:
            break
    module = _module_of(frame)
    is_on_own_thread = module.startswith(("anyio.", "concurrent.futures."))
    if is_on_own_thread and lender and not owner and _yields_inside(lender):
        raise InvalidRequest(
            f"`{lender.f_code.co_name}` yields inside this block on a thread of its own, as a `def` "
            "dependency of FastAPI does, so the block would cover nothing. Make it an `async def`."
        )
    is_in_own_task = module.startswith(patches.LITESTAR_DEPENDENCIES) and not (
        frame.f_back and _module_of(frame.f_back).startswith("litestar.")
    )
    if is_in_own_task and owner and _yields_inside(owner):
        raise InvalidRequest(
            f"`{owner.f_code.co_name}` yields inside this block in a task of its own, as Litestar runs a "
            "dependency that has others beside it, so the block would cover nothing. Put the block in the "
            "handler or in a middleware."
        )
    is_anyio_fixture = module.startswith("anyio.") and frame.f_code.co_qualname.startswith("TestRunner.")
    return None if module.startswith(patches.FIXTURE_RUNNERS) or is_anyio_fixture else owner


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _yields_inside(generator: FrameType) -> bool:
    return _has_yield_in_with(generator.f_code.co_filename, generator.f_lineno)


@cache
def _has_yield_in_with(path: str, line: int) -> bool:
    """False only if the source shows a `with` statement on this line that ends before any `yield`."""
    nodes = ast.walk(ast.parse("".join(linecache.getlines(path))))
    statements = (each for each in nodes if isinstance(each, ast.With | ast.AsyncWith))
    found = [each for each in statements if each.lineno <= line < each.body[0].lineno]
    return not found or any(isinstance(each, ast.Yield | ast.YieldFrom) for each in ast.walk(found[-1]))
