"""Generators of every kind, each of which yields three times who pays."""

import asyncio
import functools
from contextlib import ExitStack, contextmanager

from stepmeter import bill_to
from stepmeter.workflows.payer import direct_payer


def who():
    payer = direct_payer()
    return payer["organization_id"] if payer else "nobody"


async def who_in_a_task():
    return await asyncio.create_task(asyncio.to_thread(who))


def thrice():
    for _ in range(3):
        yield who()


async def thrice_async():
    for _ in range(3):
        yield await who_in_a_task()


def with_block(organization):
    with bill_to(organization):
        yield from thrice()


def with_exit_stack(organization):
    with ExitStack() as stack:
        stack.enter_context(bill_to(organization))
        yield from thrice()


@contextmanager
def billed(organization):
    with bill_to(organization):
        yield


def with_wrapper(organization):
    with billed(organization):
        yield from thrice()


def decorated(organization):
    return bill_to(organization)(thrice)()


def decorated_twice(organization):
    return bill_to(organization)(functools.wraps(thrice)(lambda: thrice()))()


async def with_async_block(organization):
    async with bill_to(organization):
        for _ in range(3):
            await asyncio.sleep(0)
            yield who()


def decorated_async(organization):
    return bill_to(organization)(thrice_async)()


SYNC = [with_block, with_exit_stack, with_wrapper, decorated, decorated_twice]
ASYNC = [with_async_block, decorated_async]
