"""A program for a release to run."""


async def delete_acme(meter):
    await meter.organizations.delete("acme")
